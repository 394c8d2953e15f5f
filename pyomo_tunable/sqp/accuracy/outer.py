"""The outer iterate with its model, and the ways to replace either."""

from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.accuracy.conditions import Accuracy, merit_error, slope_errors, total_errors
from pyomo_tunable.sqp.accuracy.models import Models, can_anchor, surrogates_of
from pyomo_tunable.sqp.accuracy.trust_radius import TrustRadius
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.termination.verdict import Termination

# Retreats from iterates at which the true functions fail, in one solve.
MAX_RETREATS = 10


class OuterIteration:
    """The state of the outer iteration. ``iterate`` is x_k, assessed on its current model."""

    iterate: Iterate

    def __init__(
        self,
        models: Models,
        accuracy: Accuracy,
        stepper: Stepper,
        termination: Termination,
        progress: Progress,
    ) -> None:
        self.models = models
        self.accuracy = accuracy
        self.stepper = stepper
        self.termination = termination
        self.progress = progress
        self.settings = stepper.settings
        self.rules = accuracy.rules
        self.radius = TrustRadius()
        self.refinements = self._retreats = 0

    @property
    def point(self) -> Point:
        """The iterate's point."""
        return self.iterate.point

    @property
    def merit(self) -> Merit:
        """The merit function in use."""
        return self.stepper.merit

    def start_at(self, x: Array) -> None:
        """Builds a model at ``x`` and makes that the next iterate."""
        self.advance(self.stepper.assess(self.models.build(x, self.accuracy.tolerances)))

    def start_afresh(self, x: Array) -> None:
        """The same, without the sizes, curvature and limits that earlier models have left."""
        self.stepper.restart()
        self.stepper.scaling.forget(x)
        self.termination.forget_progress()
        self.accuracy.constant = 1.0
        self.start_at(x)
        self.radius.reset(self.point)

    def advance(self, iterate: Iterate, **step: Any) -> None:
        """Makes ``iterate`` the next outer iterate."""
        merit = self.merit
        error = merit_error(iterate.point, merit, total_errors(iterate.point))
        self.progress.record(iterate, merit, error=error, refinements=self.refinements, **step)
        self.iterate, self.refinements = iterate, 0

    def replace_model(self, point: Point) -> None:
        """Stays at the iterate, which ``point`` is on a better model."""
        before, self.iterate = self.iterate, self.stepper.assess(point)
        self.progress.adopt(self.iterate)
        if _rungs(self.iterate) > _rungs(before):  # another simulator, with merits of its own
            self.refinements = 0
            self.termination.forget_progress()
            self.radius.reset(point)

    def refine(self, decrease: float, trial: Array) -> None:
        """Builds a tighter model at the iterate, having found the last one wanting at ``trial``."""
        point = self.point
        if self.refinements >= self.settings.max_refinements:
            worst, _ = max(
                surrogates_of(point.model), key=lambda s: largest(total_errors(point)[s[1]])
            )
            detail = f"The error bound of block '{worst.box.block.name}' stayed too large."
            raise Stop(Status.REFINEMENT_LIMIT, detail)
        self.refinements += 1
        self.accuracy.tighten(self.iterate, self.merit, decrease)
        try:
            point = self.models.build(point.x, self.accuracy.tolerances, self.refinements, trial)
        except EvaluationError:
            return  # the model stays, and the next refinement tries again
        merit = self.merit
        if merit(point) > merit(self.point) + merit.round_off(point):
            # The looser models were too hopeful, and no better one may ever reach their merit.
            self.termination.forget_progress()
        self.replace_model(point)

    def refine_at_center(self, decrease: float | None = None, trial: Array | None = None) -> None:
        """Lowers the error at the iterate; by the true functions if the builder cannot."""

        def errors() -> Array:
            point = self.point
            return total_errors(point) + slope_errors(point)

        before, iterate = errors(), self.iterate
        if decrease is None:
            lag = max(iterate.stationarity**2, iterate.linear.violation)
            decrease = lag * iterate.scales.objective
        self.refine(decrease, iterate.point.x if trial is None else trial)
        if (errors() < 0.9 * before).any() or _rungs(self.iterate) > _rungs(iterate):
            return
        if can_anchor(self.point):
            self.anchor(for_good=True)
        elif not np.isfinite(errors()).all() and len(self.progress.history) > 1:
            self.retreat(EvaluationError("The surrogate's error bound is infinite at the iterate."))

    def anchor(self, for_good: bool = False) -> None:
        """Corrects the model to agree with the true functions at the iterate."""
        try:
            self.replace_model(self.models.anchored(self.point, for_good))
        except EvaluationError as error:
            self.retreat(error)

    def retreat(self, failure: EvaluationError) -> None:
        """Moves back towards the previous iterate from one at which the true functions fail."""
        history, x = self.progress.history, self.point.x
        if len(history) == 1:
            raise Stop(Status.START_FAILED, str(failure)) from failure
        while self._retreats < MAX_RETREATS:
            self._retreats += 1
            try:
                return self.start_at(x + 0.8**self._retreats * (history[-2].x - x))
            except EvaluationError as error:
                failure = error
        raise Stop(Status.EVALUATION_FAILED, str(failure)) from failure


def _rungs(iterate: Iterate) -> int:
    return sum(source.rung for source, _ in surrogates_of(iterate.point.model))
