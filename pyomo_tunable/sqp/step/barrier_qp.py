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
TOLERANCE = 1e-9
# A feasible point with this error still makes a direction, which the line search will judge.
USABLE_ERROR = 1e-4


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
    hessian: Any,
    gradient: Array,
    jacobian: Any,
    bounds: tuple[Array, Array],
    length: float = 1.0,
    reach: float = np.inf,
) -> Solution | None:
    """A local solution, whose ``length`` is a guess; ``None`` if the rows are inconsistent.

    Iterates that run far beyond ``reach`` are returned as they are.
    """
    sizes, size = np.full(bounds[0].size, length), gradient.size
    program = WithSlacks(_Quadratic(hessian, gradient, jacobian), *bounds, sizes, size, length)
    program.relax()
    best = None
    start = program.variables(np.clip(0.0, bounds[0][:size], bounds[1][:size]))
    for advance in islice(barrier_iterates(program, start, TOLERANCE), MAX_ITERATIONS):
        state = advance.state
        if state is not None and (best is None or state.error() < best.error()):
            best = state
        if state is not None and state.error() <= TOLERANCE:
            break
        if state is not None and largest(program.x(state.trial.v)) > 100 * reach:
            return Solution(program.x(state.trial.v), np.zeros(sizes.size))
    if best is None or best.error() > USABLE_ERROR:
        return None
    step, duals = (
        program.x(best.trial.v),
        program.duals(best.multipliers, best.active_multipliers()),
    )
    fixed = (bounds[0] == bounds[1])[:size]
    duals[:size][fixed] = (gradient + hessian @ step - duals[size:] @ jacobian)[fixed]
    return Solution(step, duals)
