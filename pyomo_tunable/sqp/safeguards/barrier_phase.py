"""Solves the cheap algebra first, where an active set is the wrong tool. It simulates once."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Iteration, Status, Stop
from pyomo_tunable.scaling.nominal import nominal_sizes
from pyomo_tunable.sqp.barrier.method import PUSH
from pyomo_tunable.sqp.barrier.solve import (
    DISTANT,
    Estimate,
    estimates,
    is_system_of_equations,
    pushed_inside,
)
from pyomo_tunable.sqp.barrier.tangent import tangent_problem
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import lagrangian_gradient, measure
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.subproblem import Linearization

# With up to this many variables outside the blocks, the SQP steps are tried first.
FEW_VARIABLES = 20
# A small model gets no more iterations than this, so that the SQP steps have their turn.
SMALL_BUDGET = 300
# The phase ends at the first point that passes the solver's test, or at this share of tol.
TIGHTEST = 1e-2
# The blocks' tangents are not worth solving to a smaller error than this.
TANGENT_ERROR = 1e-4


class BarrierPhase:
    """Runs once: at the start, or for a model of few variables as a remedy for infeasibility."""

    def __init__(self, stepper: Stepper, progress: Progress) -> None:
        self._stepper = stepper
        self._progress = progress
        self._unused_start: Iterate | None = None

    def at_start(self, iterate: Iterate) -> Iterate:
        """The iterate from which the SQP steps set out. One at a new point is not recorded yet."""
        problem, x = iterate.point.model.problem, iterate.point.x
        is_own = problem.lower < problem.upper
        movable = np.count_nonzero(is_own)
        for block in problem.blocks:
            is_own[block.inputs] = False
        own = np.count_nonzero(is_own)
        if iterate.settled:
            return iterate
        if 2 * own <= movable:
            # Of a model that is mostly blocks, only many small ones have tangents worth solving.
            are_small = all(len(block.inputs) <= FEW_VARIABLES for block in problem.blocks)
            if iterate.point.model.is_small or iterate.feasible or not are_small:
                return iterate
            return self._run(iterate) or iterate
        if is_system_of_equations(problem, iterate.point.z):
            return self._run(iterate) or iterate
        # Variables without a value start at their bounds, where a model is often degenerate.
        at_bounds = is_own & (pushed_inside(problem, x, 2 * PUSH) != x)
        if own <= FEW_VARIABLES and (iterate.feasible or not at_bounds.any()):
            self._unused_start = iterate
            return iterate
        return self._run(iterate) or iterate

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if iterate.feasible or (start := self._unused_start) is None:
            return None
        self._unused_start = None
        found = self._run(start) if start.point.model is iterate.point.model else None
        return None if found is None else found.point

    def _run(self, start: Iterate) -> Iterate | None:
        model, settings = start.point.model, self._stepper.settings
        self._progress.check_limits()
        problem = tangent_problem(start.point, start.linear.sizes)
        budget = SMALL_BUDGET if model.is_small else settings.max_iter
        found = islice(estimates(problem, TIGHTEST * settings.tol), budget)
        with np.errstate(all="ignore"):
            return (self._on_tangents if model.sources else self._on_algebra)(start, found)

    def _on_tangents(self, start: Iterate, found: Iterator[Estimate]) -> Iterate | None:
        """Simulates at the first estimate that is worth it."""
        for estimate in found:
            self._progress.ledger.check_time()
            if estimate.error <= TANGENT_ERROR:
                return self._assess(start, estimate)
        return None

    def _on_algebra(self, start: Iterate, found: Iterator[Estimate]) -> Iterate | None:
        """Without blocks, the phase's iterations are the solve's, and may end it."""
        progress, last, solution = self._progress, None, None
        tol = self._stepper.settings.tol
        try:
            for estimate in found:
                if last is not None and last.step_length:
                    self._show(last)
                    progress.check_limits()
                last = estimate
                tested = self._as_iterate(start, last) if last.error <= tol else None
                if tested is not None and tested.converged:
                    solution = tested
                    break
        except (Stop, KeyboardInterrupt):
            progress.adopt((last and self._as_iterate(start, last)) or start)
            raise
        if last is None:
            return None
        if solution is not None and last.is_convex:
            progress.record(solution, self._stepper.merit, step_length=last.step_length)
            progress.adopt(solution)
            raise Stop(Status.OPTIMAL)
        # Far along a ray, a violation that has not fallen looks small beside its terms.
        distance = largest(last.x / nominal_sizes(progress.problem, start.point.x))
        is_unmended = last.violation > max(start.violation / 1e3, tol)
        has_run_off = distance > (DISTANT**0.5 if is_unmended else DISTANT)
        # The SQP steps go back to the start then, or after a failure if they can afford to.
        if has_run_off or (solution is None and not last.is_close and start.point.model.is_small):
            return None
        return solution or self._assess(start, last)

    def _show(self, estimate: Estimate) -> None:
        progress = self._progress
        entry = Iteration(
            number=len(progress.history),
            x=estimate.x,
            objective=estimate.objective,
            constraint_violation=estimate.violation,
            kkt_residual=estimate.error,
            costs=progress.ledger.snapshot(),
            step_norm=largest(estimate.x - progress.history[-1].x),
            step_length=estimate.step_length,
        )
        progress.add(entry)

    def _as_iterate(self, start: Iterate, estimate: Estimate) -> Iterate | None:
        """The estimate with its own multipliers, which takes no factorisation."""
        if (point := _point(start, estimate)) is None:
            return None
        scales = self._stepper.scaling.revise(point)
        # Weakly active rows need their small multipliers, so those are tried too.
        for duals in estimate.duals() or [np.zeros(start.duals.size)]:
            duals = _with_fixed(point, duals)
            if (residuals := measure(point, duals, scales, self._stepper.settings)).converged:
                break
        linear = Linearization(point, scales.variables)
        return Iterate(**vars(residuals), point=point, scales=scales, linear=linear, duals=duals)

    def _assess(self, start: Iterate, estimate: Estimate) -> Iterate | None:
        if (point := _point(start, estimate)) is None:
            return None
        rows = np.r_[: point.x.size, estimate.x.size + np.arange(point.constraints.size)]
        self._stepper.restart(*(duals[rows] for duals in estimate.duals()[:1]))
        return self._stepper.assess(point)


def phase(stepper: Stepper, progress: Progress) -> BarrierPhase:
    """The phase of one solve."""
    return BarrierPhase(stepper, progress)


def _point(start: Iterate, estimate: Estimate) -> Point | None:
    model, x = start.point.model, start.point.x
    if not estimate.step_length:
        return start.point
    try:
        return model.differentiated_at(model.rejoin(x, estimate.x[: x.size]))
    except EvaluationError:
        return None


def _with_fixed(point: Point, duals: Array) -> Array:
    """``duals`` with the multipliers of the fixed variables, which the phase leaves out."""
    problem, size = point.model.problem, point.x.size
    balance = lagrangian_gradient(point, duals[size:], duals[:size])
    return np.append(duals[:size] + balance * (problem.lower == problem.upper), duals[size:])
