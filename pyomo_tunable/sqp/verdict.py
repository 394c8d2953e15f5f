"""Decides what it means when the iteration cannot go on, and whether anything is left to try."""

from collections import deque
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point, UndefinedAlgebra
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.convexify import negative_curvature
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.line_search import NEGLIGIBLE_STEP, LineSearch
from pyomo_tunable.sqp.optimality import largest, violations
from pyomo_tunable.sqp.precision import Precision
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.subproblem import ActiveSet
from pyomo_tunable.surrogate import Array

T = TypeVar("T")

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


class Judge:
    """Watches the iterates for convergence, divergence and standstill."""

    def __init__(self, stepper: Stepper, progress: Progress) -> None:
        self.stepper = stepper
        self.progress = progress
        self.precision = Precision(stepper.settings)
        self._closest = np.inf
        self._idle = 0
        self._last: Point | None = None
        self._reset_at = np.inf
        self._nudged_at = np.inf
        self._escapes = 0
        self._creep: deque[Array] = deque(maxlen=PATIENCE + 1)

    def begin(self, evaluate: Callable[[Array], T], start: Array) -> T:
        """Evaluates at the start; off its bounds if the algebra is not differentiable on them."""
        problem = self.progress.problem
        margin = NUDGE * np.minimum(problem.typical_sizes(), problem.upper - problem.lower)
        try:
            try:
                return evaluate(start)
            except UndefinedAlgebra:
                return evaluate(np.clip(start, problem.lower + margin, problem.upper - margin))
        except EvaluationError as error:
            raise Stop(Status.START_FAILED, str(error)) from error

    def is_dead_end(self, iterate: Iterate, search: LineSearch) -> bool:
        """Whether a search along this step would be wasted. Stops a diverging solve."""
        point, merit = iterate.point, self.stepper.merit
        self.check_divergence(iterate)
        gain = np.inf if self._last is None else merit(self._last) - merit(point)
        closer = iterate.distance < 0.9 * self._closest
        self._idle = 0 if closer or gain > 10 * search.round_off else self._idle + 1
        self._closest, self._last = min(self._closest, iterate.distance), point
        return (
            self._idle >= PATIENCE
            or self._is_creeping(iterate, search)
            or (search.step.length <= NEGLIGIBLE_STEP and self.stepper.assess(point).settled)
            or self._is_stationary(iterate, search, STATIONARY_VIOLATION)
            or self.precision.is_too_coarse(point, search.step.length)
        )

    def check_divergence(self, iterate: Iterate) -> None:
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
        self._idle, self._closest = 0, np.inf
        self._creep.clear()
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
        if search is not None and self._is_stationary(iterate, search, NEARLY_STATIONARY_VIOLATION):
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

    def _is_stationary(self, iterate: Iterate, search: LineSearch, share: float) -> bool:
        """Whether the iterate is infeasible, and no step can make it much less so."""
        if iterate.feasible or search.step.attainable is None:
            return False
        weights, missed = search.merit.weights, violations(iterate.point)
        size = min(float(weights @ missed), largest(weights * iterate.linear.row_norms) or np.inf)
        if share == NEARLY_STATIONARY_VIOLATION:
            size = float(weights @ missed)
        return search.step.attainable <= share * size

    def _is_creeping(self, iterate: Iterate, search: LineSearch) -> bool:
        """Whether a run of short elastic steps has left the violation where it was."""
        if search.step.attainable is None or search.step.length > 10 * NUDGE:
            self._creep.clear()
            return False
        self._creep.append(violations(iterate.point))
        first, last = (search.merit.weights @ self._creep[i] for i in (0, -1))
        return len(self._creep) == self._creep.maxlen and last > (1 - CREEP) * first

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
        point, problem = iterate.point, iterate.point.model.problem
        if iterate.violation < 0.9 * self._nudged_at:
            self._nudged_at = iterate.violation
            self.stepper.restart()
            shift = np.random.default_rng(0).uniform(0.5, 1, point.x.size) * iterate.linear.sizes
            shift *= np.where(point.x + NUDGE * shift <= problem.upper, NUDGE, -NUDGE)
            if (nudged := self._try(point, shift)) is not None:
                return nudged
        self.progress.best = iterate
        raise Stop(Status.INFEASIBLE)

    def _escape_saddle(self, iterate: Iterate) -> Point | None:
        """A lower point along negative curvature, where exact Hessians reveal any."""
        point, linear = iterate.point, iterate.linear
        suspicious = len(self.progress.history) == 1 or not point.model.sources
        has_hessians = all(source.has_hessian for source in point.model.sources)
        if not (suspicious and has_hessians) or sparse.issparse(linear.jacobian):
            return None
        strong = np.abs(linear.scale_duals(iterate.duals)) > 1e-6
        active = ActiveSet(linear, iterate.duals * strong)
        hessian, exact = self.stepper.hessian(iterate, as_matrix=True)
        direction = negative_curvature(hessian, active) if exact else None
        if direction is None or self._escapes >= MAX_ESCAPES:
            return None
        self._escapes += 1

        def lagrangian(at: Point) -> float:
            return at.objective - float(iterate.multipliers @ at.constraints)

        for step in (10 * NUDGE * direction, -10 * NUDGE * direction):
            if largest(linear.excess(step)[linear.size :]) <= linear.violation + 1e-9:
                lower = self._try(point, step * linear.sizes)
                slack = self.stepper.merit.round_off(point)
                if lower is not None and lagrangian(lower) < lagrangian(point) - slack:
                    return lower
        return None

    def _try(self, point: Point, step: Array) -> Point | None:
        problem = point.model.problem
        try:
            return point.model.differentiated_at(
                np.clip(point.x + step, problem.lower, problem.upper)
            )
        except EvaluationError:
            return None
