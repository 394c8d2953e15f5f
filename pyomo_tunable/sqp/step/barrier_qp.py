"""Quadratic programs by the barrier method, which needs neither convexity nor independent rows."""

from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.sqp.barrier.method import barrier_iterates
from pyomo_tunable.sqp.barrier.program import WithSlacks
from pyomo_tunable.sqp.step.active_set import Solution

MAX_ITERATIONS = 300
# A row counts as active if its multiplier exceeds its gap. In doubt, this error leaves both
# below 1e-6.
TOLERANCE = 1e-12
# Round-off may stop the method short of that: so many iterates may fail to halve a small error.
SMALL_ERROR, MAX_SLOW_ITERATES = 1e-9, 10
# A feasible point with this error still makes a direction, which the line search will judge.
USABLE_ERROR = 1e-4
UNBOUNDED_STEP = 1e10


class _Quadratic:
    """A quadratic objective and linear constraints, as an ``Algebra``."""

    def __init__(self, hessian: Any, gradient: Array, jacobian: Any) -> None:
        self._hessian, self._jacobian = sparse.csc_array(hessian), sparse.csc_array(jacobian)
        self._gradient = gradient

    def values(self, z: Array) -> tuple[float, Array]:
        return float(z @ (self._gradient + self._hessian @ z / 2)), self._jacobian @ z

    def derivatives(self, z: Array) -> tuple[Array, sparse.csc_array]:
        return self._gradient + self._hessian @ z, self._jacobian

    def hessian(self, z: Array, objective_weight: float, multipliers: Array) -> sparse.csc_array:
        return objective_weight * self._hessian


def solve_by_barrier(
    hessian: Any, gradient: Array, jacobian: Any, lower: Array, upper: Array
) -> Solution | None:
    """A local solution, or a distant point if there is none; ``None`` for inconsistent rows."""
    size, quadratic = gradient.size, _Quadratic(hessian, gradient, jacobian)
    program = WithSlacks(quadratic, lower, upper, np.ones(lower.size), size, 1.0)
    start, best = program.variables(np.clip(0.0, lower[:size], upper[:size])), None
    idle = 0
    with np.errstate(all="ignore"):
        for advance in islice(barrier_iterates(program, start, TOLERANCE), MAX_ITERATIONS):
            if (state := advance.state) is None:
                continue
            if largest(state.trial.v) > UNBOUNDED_STEP and state.infeasibility <= USABLE_ERROR:
                return Solution(program.x(state.trial.v), np.zeros(lower.size))
            is_idle = best is not None and state.error() > best.error() / 2
            best = state if best is None or state.error() < best.error() else best
            idle = idle + 1 if is_idle and best.error() <= SMALL_ERROR else 0
            if best.error() <= TOLERANCE or idle >= MAX_SLOW_ITERATES:
                break
    if best is None or best.error() > USABLE_ERROR:
        return None
    step = program.x(best.trial.v)
    duals, fixed = program.duals(best.multipliers, best.active_multipliers()), lower == upper
    balance = gradient + hessian @ step - duals[size:] @ jacobian
    duals[:size] = np.where(fixed[:size], balance, duals[:size])
    return Solution(step, duals)
