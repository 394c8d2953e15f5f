"""Takes a problem without blocks from its start to the neighbourhood of a solution."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_tunable.arrays import Array, excess, largest
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling.nominal import nominal_functions, nominal_sizes
from pyomo_tunable.sqp.barrier.method import PUSH, Advance, barrier_iterates
from pyomo_tunable.sqp.barrier.program import WithSlacks
from pyomo_tunable.sqp.barrier.square import newton_iterates
from pyomo_tunable.sqp.barrier.triangular import diagonal_blocks, subsystem
from pyomo_tunable.sqp.barrier.warm import warm_state
from pyomo_tunable.sqp.optimality import row_bounds

MAX_NEWTON_STEPS = 30
# A run that fails is followed by one from where it ended, pushed inside and scaled anew.
MAX_BARRIER_RUNS = 3
# Each block of a triangular form costs evaluations of the whole system, so there are limits.
MOST_BLOCKS, STEPS_A_BLOCK = 300, 150
# The error at which a point is close. So many iterates may then fail to halve it, by round-off.
CLOSE_ERROR, MAX_IDLE_ITERATES = 1e-6, 5
# The multiple of its size at which a variable has run off.
DISTANT = 1e12
# Violations are wanted small in the model's units too, and one more Newton step costs little.
ROUND_OFF_MARGIN = 1e4


@dataclass(frozen=True)
class Estimate:
    """An iterate in the problem's units, with its dimensionless ``error``.

    ``duals`` gives the multipliers of the active rows, and then of all; for a system, nothing.
    A warm start is the only estimate, with an ``error`` and a ``step_length`` of 0.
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
        return self.error <= CLOSE_ERROR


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
    """The barrier method's iterates, unless the start is warm or Newton's method succeeds."""
    last, is_system = None, is_system_of_equations(problem, problem.start)
    program, start = _program(problem, problem.start, is_system)
    if is_system:
        for last in _until(tolerance, islice(_by_newton(program, start), MAX_NEWTON_STEPS)):
            yield last
    elif (state := warm_state(program, start)) is not None:
        yield (last := _estimate(program, Advance(state.trial, 0.0, 0.0, state)))
    x, sizes = problem.start, nominal_sizes(problem, problem.start)
    for attempt in range(MAX_BARRIER_RUNS):
        if last is not None and last.is_close:
            return
        if (
            attempt == 1
            and is_system
            and (solved := _block_by_block(problem, tolerance)) is not None
        ):
            objective, constraints = problem.algebra.values(solved)
            missed = largest(
                excess(constraints, problem.constraint_lower, problem.constraint_upper)
            )
            yield Estimate(solved, objective, missed, tolerance, 1.0)
            return
        if largest(x / sizes) > DISTANT:
            return
        program, start = _program(problem, pushed_inside(problem, x, PUSH), is_system)
        advances = barrier_iterates(program, start, tolerance)
        for last in _until(tolerance, (_estimate(program, each, is_system) for each in advances)):
            yield last
            if largest((x := last.x) / sizes) > DISTANT:
                break


def _block_by_block(problem: Problem, tolerance: float) -> Array | None:
    """Solves a square system in its triangular form, as one would initialise a flowsheet."""
    blocks, x = diagonal_blocks(problem), problem.start
    if not 1 < len(blocks) <= MOST_BLOCKS:
        return None
    for rows, variables in blocks:
        found = estimates(subsystem(problem, x, rows, variables), tolerance)
        if not (last := deque(islice(found, STEPS_A_BLOCK), maxlen=1)) or not last[0].is_close:
            return None
        x = last[0].x
    return x


def _until(tolerance: float, iterates: Iterator[Estimate]) -> Iterator[Estimate]:
    least, idle = np.inf, 0
    for estimate in iterates:
        yield estimate
        idle = 0 if estimate.error < least / 2 or not estimate.is_close else idle + 1
        least = min(least, estimate.error)
        if estimate.error <= tolerance or idle >= MAX_IDLE_ITERATES:
            return


def _program(problem: Problem, x: Array, is_system: bool) -> tuple[WithSlacks, Array]:
    sizes = nominal_sizes(problem, x)
    rows, unit = nominal_functions(problem, x, sizes, curved=not is_system)
    program = WithSlacks(
        problem.algebra, *row_bounds(problem), np.append(sizes, rows), x.size, unit
    )
    return program, np.clip(program.variables(x), program.lower, program.upper)


def _by_newton(program: WithSlacks, start: Array) -> Iterator[Estimate]:
    for v, objective, constraints, error, alpha in newton_iterates(program, start):
        yield Estimate(
            *program.in_own_units(v, objective, constraints), ROUND_OFF_MARGIN * error, alpha
        )


def _estimate(program: WithSlacks, advance: Advance, is_system: bool = False) -> Estimate:
    trial, state = advance.trial, advance.state
    own = program.in_own_units(trial.v, trial.objective, trial.constraints)
    if state is None:
        return Estimate(*own, np.inf, advance.alpha)
    if is_system and not state.gradient.any():
        return Estimate(*own, ROUND_OFF_MARGIN * state.infeasibility, advance.alpha)

    def duals() -> list[Array]:
        kinds = state.active_multipliers(), state.bound_multipliers
        return [program.duals(state.multipliers, kind) for kind in kinds]

    return Estimate(*own, advance.error, advance.alpha, duals, advance.is_convex)
