"""Takes a problem without blocks from its start to the neighbourhood of a solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling.nominal import nominal_functions, nominal_sizes
from pyomo_tunable.sqp.barrier.interior import State
from pyomo_tunable.sqp.barrier.method import PUSH, barrier_iterates
from pyomo_tunable.sqp.barrier.program import WithSlacks
from pyomo_tunable.sqp.barrier.square import newton_iterates
from pyomo_tunable.sqp.optimality import row_bounds

MAX_NEWTON_STEPS = 30
# The error at which a point is close. So many iterates may then fail to halve it, by round-off.
CLOSE, PATIENCE = 1e-6, 5
DIVERGING = 1e20
# Violations are wanted small in the model's units too, and one more Newton step costs little.
ROUND_OFF_MARGIN = 1e4


@dataclass(frozen=True)
class Estimate:
    """An iterate in the problem's units, with its dimensionless ``error``.

    ``duals`` gives the multipliers of the active rows, and then of all; for a system, nothing.
    ``is_convex`` says that the last step found no negative curvature along the constraints.
    """

    x: Array
    objective: float
    violation: float
    error: float
    step_length: float
    duals: Callable[[], list[Array]] = list
    is_convex: bool = True

    @property
    def is_close(self) -> bool:
        """Whether it is near a solution."""
        return self.error <= CLOSE


def is_system_of_equations(problem: Problem, z: Array) -> bool:
    """Whether there is nothing to optimise: the equations leave no freedom, or there is no slope.

    The objective is looked at in ``z`` and nearby, in no special direction.
    """
    equations = np.count_nonzero(problem.constraint_lower == problem.constraint_upper)
    if not equations or equations >= np.count_nonzero(problem.lower < problem.upper):
        return bool(equations)
    nearby = z + np.random.default_rng(0).uniform(0.05, 0.1, z.size) * np.where(z, z, 1.0)
    return not any(problem.algebra.derivatives(at)[0].any() for at in (z, nearby))


def pushed_inside(problem: Problem, x: Array, push: float) -> Array:
    """``x``, at least this share of each variable's nominal size inside its bounds."""
    margin = push * nominal_sizes(problem, x) * (problem.lower < problem.upper)
    return np.clip(x, problem.lower + margin, problem.upper - margin)


def estimates(problem: Problem, tolerance: float) -> Iterator[Estimate]:
    """Newton's iterates for a system of equations; unless they solve it, the barrier method's."""
    last, is_system = None, is_system_of_equations(problem, problem.start)
    if is_system:
        for last in _until(tolerance, islice(_by_newton(problem), MAX_NEWTON_STEPS)):
            yield last
    if last is None or not last.is_close:
        yield from _until(tolerance, _by_barrier(problem, tolerance, is_system))


def _until(tolerance: float, iterates: Iterator[Estimate]) -> Iterator[Estimate]:
    least, idle = np.inf, 0
    for estimate in iterates:
        yield estimate
        idle = 0 if estimate.error < least / 2 or not estimate.is_close else idle + 1
        least = min(least, estimate.error)
        if estimate.error <= tolerance or idle >= PATIENCE:
            return


def _program(problem: Problem, x: Array, is_system: bool) -> tuple[WithSlacks, Array]:
    sizes = nominal_sizes(problem, problem.start)
    rows, unit = nominal_functions(problem, x, sizes, curved=not is_system)
    program = WithSlacks(
        problem.algebra, *row_bounds(problem), np.append(sizes, rows), x.size, unit
    )
    return program, np.clip(program.variables(x), program.lower, program.upper)


def _by_newton(problem: Problem) -> Iterator[Estimate]:
    program, start = _program(problem, problem.start, is_system=True)
    for v, objective, constraints, error, alpha in newton_iterates(program, start):
        yield Estimate(
            *program.in_own_units(v, objective, constraints), ROUND_OFF_MARGIN * error, alpha
        )


def _by_barrier(problem: Problem, tolerance: float, is_system: bool) -> Iterator[Estimate]:
    program, start = _program(problem, pushed_inside(problem, problem.start, PUSH), is_system)
    program.relax()
    for advance in barrier_iterates(program, start, tolerance):
        trial, state = advance.trial, advance.state
        if largest(trial.v) > DIVERGING:
            return
        own = program.in_own_units(trial.v, trial.objective, trial.constraints)
        if state is None or (is_system and not state.gradient.any()):
            error = np.inf if state is None else ROUND_OFF_MARGIN * state.infeasibility
            yield Estimate(*own, error, advance.alpha)
            continue

        def duals(state: State = state) -> list[Array]:
            kinds = state.active_multipliers(), state.bound_multipliers
            return [program.duals(state.multipliers, kind) for kind in kinds]

        yield Estimate(*own, advance.error, advance.alpha, duals, advance.is_convex)
