"""Decides what it means when the iteration cannot go on, and whether anything is left to try."""

from collections import deque

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.search.line_search import NEGLIGIBLE_STEP, LineSearch
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.convexify import negative_curvature
from pyomo_tunable.sqp.termination.precision import Precision

DIVERGING_VARIABLE = 1e15
DIVERGING_OBJECTIVE = 1e20
# Iterations in a row that may improve neither the merit nor the residuals.
PATIENCE = 6
# A violation that falls by less than this share per unit of step length is stationary.
STATIONARY_VIOLATION = 1e-6
NEARLY_STATIONARY_VIOLATION = 1e-2
# The share by which as many short elastic steps have to lower the violation.
CREEP = 1e-3
NUDGE = 1e-2
MAX_ESCAPES = 5


class Termination:
    """Watches the iterates for convergence, divergence and standstill."""

    def __init__(self, stepper: Stepper, progress: Progress) -> None:
        self.stepper = stepper
        self.progress = progress
        self.precision = Precision(stepper.settings)
        self._closest = np.inf
        self._idle = 0
        self._lowest: Point | None = None
        self._reset_at = np.inf
        self._nudged_at = np.inf
        self._escapes = 0
        self._creep: deque[Array] = deque(maxlen=PATIENCE + 1)

    def is_dead_end(self, iterate: Iterate, search: LineSearch) -> bool:
        """Whether a search along this step would be wasted. Stops a diverging solve."""
        point, merit = iterate.point, self.stepper.merit
        self._check_divergence(iterate)
        gain = np.inf if self._lowest is None else merit(self._lowest) - merit(point)
        closer = iterate.distance < 0.9 * self._closest
        self._idle = 0 if closer or gain > 10 * search.round_off else self._idle + 1
        self._closest = min(self._closest, iterate.distance)
        self._lowest = point if gain > 0 else self._lowest
        return (
            self._idle >= PATIENCE
            or self._is_creeping(iterate, search)
            or (search.step.length <= NEGLIGIBLE_STEP and self.stepper.assess(point).settled)
            or self._is_stationary(iterate, search)
            or self.precision.is_too_coarse(point, search.step.length)
        )

    def forget_progress(self) -> None:
        """Measures progress from here on, and no longer against earlier iterates."""
        self._idle, self._closest, self._lowest = 0, np.inf, None
        self._creep.clear()

    def _check_divergence(self, iterate: Iterate) -> None:
        """Stops the solve if a feasible iterate has run away."""
        point, first = iterate.point, self.progress.history[0]
        far = largest(point.x / point.model.problem.typical_sizes()) > DIVERGING_VARIABLE
        low = point.objective < -DIVERGING_OBJECTIVE * max(1.0, abs(first.objective))
        if (far or low) and (iterate.feasible or iterate.linear.violation <= 1e-6):
            self.progress.best = iterate
            raise Stop(Status.UNBOUNDED)

    def second_opinion(self, iterate: Iterate, search: LineSearch | None) -> Point | None:
        """A point to go on from, or ``None`` if ``iterate`` is optimal. Else raises ``Stop``."""
        point = iterate.point
        if not iterate.settled:  # the last step may have revealed the multipliers
            iterate = self.stepper.assess(point)
        self.forget_progress()
        if (sharper := self.precision.improve(iterate)) is not None:
            return sharper
        # A gradient that is small only because the variables have grown may lead further still.
        unsure = iterate.relative_residual > NUDGE and len(self.progress.history) > 2
        if iterate.settled and unsure and self._restart(iterate):
            return point
        if iterate.settled or self._is_at_round_off(iterate, search):
            if (lower := self._escape_saddle(iterate)) is not None:
                return lower
            self.progress.best = iterate
            self.precision.require_resolved(iterate)
            return None
        if search is not None and self._is_stationary(iterate, search, nearly=True):
            return self._nudge(iterate)
        if self._restart(iterate):
            return point
        if search is not None and search.failure is not None:
            raise Stop(Status.EVALUATION_FAILED, search.failure)
        self.precision.blame_noise(iterate)
        raise Stop(Status.STALLED)

    def _restart(self, iterate: Iterate) -> bool:
        """Has the stepper start afresh, unless that was tried and brought no progress."""
        if iterate.distance >= self._reset_at / 2:
            return False
        self._reset_at = iterate.distance
        self.stepper.restart()
        return True

    def _is_stationary(self, iterate: Iterate, search: LineSearch, nearly: bool = False) -> bool:
        """Whether the iterate is infeasible, and no step can make it much less so."""
        if iterate.feasible or search.step.attainable is None:
            return False
        weights = search.merit.weights
        missed = float(weights @ violations(iterate.point))
        if nearly:
            return search.step.attainable <= NEARLY_STATIONARY_VIOLATION * missed
        # A distant constraint also yields little per step, but at its full slope.
        slope = largest(weights * iterate.linear.row_norms) or np.inf
        return search.step.attainable <= STATIONARY_VIOLATION * min(missed, slope)

    def _is_creeping(self, iterate: Iterate, search: LineSearch) -> bool:
        """Whether a run of short elastic steps has left the violation where it was."""
        if search.step.attainable is None or search.step.length > 10 * NUDGE:
            self._creep.clear()
            return False
        self._creep.append(violations(iterate.point))
        first, last = (search.merit.weights @ self._creep[i] for i in (0, -1))
        return len(self._creep) == self._creep.maxlen and bool(last > (1 - CREEP) * first)

    def _is_at_round_off(self, iterate: Iterate, search: LineSearch | None) -> bool:
        """Whether an objective in huge units is as stationary as floating point allows."""
        return (
            search is not None
            and iterate.feasible
            and search.step.length <= 1e-12
            and iterate.relative_residual <= 1e-12
        )

    def _nudge(self, iterate: Iterate) -> Point:
        """A nearby point, in case the violation has a saddle or maximum here and no minimum."""
        is_new = iterate.violation < 0.9 * self._nudged_at
        if is_new or self._stop_sliding_back(iterate):
            self._nudged_at = iterate.violation
            self.stepper.restart()
            if (nudged := self._try(iterate, _inwards(iterate))) is not None:
                return nudged
        self.progress.best = iterate
        raise Stop(Status.INFEASIBLE)

    def _stop_sliding_back(self, iterate: Iterate) -> bool:
        """Keeps the merit steep if the iterates have returned here from a lower violation."""
        least = min(entry.constraint_violation for entry in self.progress.history)
        if not (self.stepper.may_rescale and least < 0.9 * iterate.violation):
            return False
        self.stepper.may_rescale = False
        return True

    def _escape_saddle(self, iterate: Iterate) -> Point | None:
        """A lower point near a stationary one that is no minimum, if one is cheap to find."""
        point, linear = iterate.point, iterate.linear
        at_start = len(self.progress.history) == 1
        steps = [_inwards(iterate)] if at_start and linear.gradient_norm == 0 else []
        has_hessians = all(source.has_hessian for source in point.model.sources)
        if point.model.is_small and has_hessians and (at_start or not point.model.sources):
            strong = np.abs(linear.scale_duals(iterate.duals)) > 1e-6
            hessian, exact = self.stepper.hessian(iterate, as_matrix=True)
            down = negative_curvature(hessian, ActiveSet(linear, iterate.duals * strong))
            if exact and down is not None:
                steps = [10 * NUDGE * down, -10 * NUDGE * down, *steps]

        def lagrangian(at: Point) -> float:
            return at.objective - float(iterate.multipliers @ at.constraints)

        for step in steps if self._escapes < MAX_ESCAPES else ():
            if largest(linear.excess(step)[linear.size :]) <= linear.violation + 1e-9:
                lower, slack = self._try(iterate, step), self.stepper.merit.round_off(point)
                if lower is not None and lagrangian(lower) < lagrangian(point) - slack:
                    self._escapes += 1
                    return lower
        return None

    def _try(self, iterate: Iterate, step: Array) -> Point | None:
        model, x = iterate.point.model, iterate.point.x
        try:
            return model.differentiated_at(model.rejoin(x, x + step * iterate.linear.sizes))
        except EvaluationError:
            return None


def _inwards(iterate: Iterate) -> Array:
    """A short scaled step in no special direction, away from the bounds."""
    linear = iterate.linear
    step = NUDGE * np.random.default_rng(0).uniform(0.5, 1, linear.size)
    step = np.where(step <= linear.upper[: linear.size], step, -step)
    return np.clip(step, linear.lower[: linear.size], linear.upper[: linear.size])
