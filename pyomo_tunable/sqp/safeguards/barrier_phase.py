"""Solves the cheap algebra first, where an active set is the wrong tool. It simulates once."""

import dataclasses
from itertools import islice

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Iteration, Stop
from pyomo_tunable.sqp.barrier.method import PUSH
from pyomo_tunable.sqp.barrier.solve import (
    Estimate,
    estimates,
    is_system_of_equations,
    pushed_inside,
)
from pyomo_tunable.sqp.barrier.tangent import tangent_problem
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import lagrangian_gradient, measure
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.safeguards.warm_start import if_warm
from pyomo_tunable.sqp.search.line_search import LineSearch

# With up to this many variables outside the blocks, the SQP steps are tried first.
FEW_VARIABLES = 20
# A small model gets no more iterations than this, so that the SQP steps have their turn.
SMALL_BUDGET = 300
# The phase ends at the first point that passes the solver's test, or at this share of tol.
TIGHTEST = 1e-2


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
        if iterate.converged or 2 * own <= movable:
            return iterate
        if is_system_of_equations(problem, iterate.point.z):
            return self._run(iterate) or iterate
        # Variables without a value start at their bounds, where a model is often degenerate.
        at_bounds = is_own & (pushed_inside(problem, x, 2 * PUSH) != x)
        if own <= FEW_VARIABLES and (iterate.feasible or not at_bounds.any()):
            self._unused_start = iterate
            return iterate
        return if_warm(iterate, self._stepper) or self._run(iterate) or iterate

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if iterate.feasible or (start := self._unused_start) is None:
            return None
        self._unused_start = None
        found = self._run(start) if start.point.model is iterate.point.model else None
        return None if found is None else found.point

    def _run(self, start: Iterate) -> Iterate | None:
        model, settings, progress = start.point.model, self._stepper.settings, self._progress
        problem = tangent_problem(start.point, start.linear.sizes)
        budget = SMALL_BUDGET if model.is_small else settings.max_iter
        last: Estimate | None = None
        progress.check_limits()
        try:
            with np.errstate(all="ignore"):
                for estimate in islice(estimates(problem, TIGHTEST * settings.tol), budget):
                    progress.ledger.check_time()
                    if last is not None and not model.sources:
                        self._show(last)
                    last = estimate
                    if last.error <= settings.tol and (model.sources or self._passes(start, last)):
                        break
        except (Stop, KeyboardInterrupt):
            if last is not None and not model.sources and (reached := self._assess(start, last)):
                progress.adopt(reached)
            raise
        # After a failure, the SQP steps can afford to set out from the start of a small model.
        if last is None or (not last.is_close and (model.is_small or model.sources)):
            return None
        return self._assess(start, last)

    def _show(self, estimate: Estimate) -> None:
        """Without blocks, the phase's iterations are the solve's."""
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
        progress.check_limits()

    def _passes(self, start: Iterate, estimate: Estimate) -> bool:
        """Whether a problem without blocks is solved, by the start's scales."""
        if not (choices := estimate.duals()):
            return estimate.violation <= start.wanted_violations.min()
        point = _point(start, estimate)
        settings = self._stepper.settings
        return (
            point is not None
            and measure(point, _with_fixed(point, choices[1]), start.scales, settings).converged
        )

    def _assess(self, start: Iterate, estimate: Estimate) -> Iterate | None:
        if (point := _point(start, estimate)) is None:
            return None
        rows = np.r_[: point.x.size, estimate.x.size + np.arange(point.constraints.size)]
        choices = [duals[rows] for duals in estimate.duals()]
        self._stepper.restart(*choices[:1])
        iterate = self._stepper.assess(point)
        if choices and not iterate.converged:
            # Weakly active rows need their small multipliers.
            duals = _with_fixed(point, choices[1])
            residuals = measure(point, duals, iterate.scales, self._stepper.settings)
            if residuals.converged:
                return dataclasses.replace(iterate, **vars(residuals), duals=duals)
        return iterate


def phase(stepper: Stepper, progress: Progress) -> BarrierPhase:
    """The phase of one solve."""
    return BarrierPhase(stepper, progress)


def _point(start: Iterate, estimate: Estimate) -> Point | None:
    model, x = start.point.model, start.point.x
    try:
        return model.differentiated_at(model.rejoin(x, estimate.x[: x.size]))
    except EvaluationError:
        return None


def _with_fixed(point: Point, duals: Array) -> Array:
    """``duals`` with the multipliers of the fixed variables, which the phase leaves out."""
    problem, size = point.model.problem, point.x.size
    balance = lagrangian_gradient(point, duals[size:], duals[:size])
    return np.append(duals[:size] + balance * (problem.lower == problem.upper), duals[size:])
