"""Keeps a cheap rung that misleads from deciding how a solve ends."""

from contextlib import suppress
from typing import NoReturn

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.scaling.equilibration import reciprocal
from pyomo_tunable.sqp.accuracy.conditions import total_errors
from pyomo_tunable.sqp.accuracy.ladder import Ladder
from pyomo_tunable.sqp.accuracy.models import surrogates_of
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.optimality import violations

# The endings that may be a cheap rung's own fault.
FAULTS = (Status.UNBOUNDED, Status.EVALUATION_FAILED, Status.REFINEMENT_LIMIT)
# A relative residual below this is near an answer.
SLIGHT = 0.1
NAMED_OUTPUTS = 3


class Fallback:
    """Remembers the first iterate, and goes back to it."""

    def __init__(self, outer: OuterIteration) -> None:
        self._outer, self._first = outer, outer.iterate
        self._ladders = outer.models.ladders

    def after_contradiction(self) -> None:
        """If a better rung has contradicted the last, goes back to a start that is lower."""
        outer, start = self._outer, self._first.point.x
        misled = [ladder for ladder in self._ladders if ladder.is_contradicted]
        for ladder in misled:
            ladder.is_contradicted = False
        if not misled or np.array_equal(start, outer.point.x):
            return
        # The penalty is the cheap rung's, and may be too small to weigh a violation.
        if (self._standing(start) < self._standing(outer.point.x)).any():
            self._start_again(misled, "led to a worse point than the start")

    def go_on_or_end(self, ending: BaseException) -> None:
        """Starts again on better rungs if the cheap ones may be at fault, and raises otherwise."""
        outer = self._outer
        if isinstance(ending, Stop) and ending.status in FAULTS:
            misled = [ladder for ladder in self._ladders if ladder.give_up_rung()]
            if misled:
                self._start_again(misled, f"ended as {ending.status.name.lower()}")
                return
        if isinstance(ending, Stop) and ending.status is Status.ITERATION_LIMIT:
            for ladder, (model, _) in zip(self._ladders, self._models(), strict=True):
                if ladder.is_untested and len(outer.progress.history) > 1:
                    ladder.climb(model)
        if any(ladder.is_untested or ladder.is_contradicted for ladder in self._ladders):
            outer.progress.adopt(self._first)
        self._end(ending)

    def _end(self, ending: BaseException) -> NoReturn:
        if not isinstance(ending, Stop):
            raise ending
        status, detail = ending.status, ending.detail
        if self._is_within_noise(status):
            status, detail = Status.NOISY, "The simulator's standard error hides the answer."
            if self._outer.iterate.distance <= SLIGHT:
                status, detail = Status.OPTIMAL, "The answer is within the standard error."
        if status in (Status.OPTIMAL, Status.NOISY):
            pairs = zip(self._ladders, self._models(), strict=True)
            remarks = (_remaining_error(ladder, model.center) for ladder, (model, _) in pairs)
            detail = " ".join([detail, *filter(None, remarks)])
        raise Stop(status, detail.strip()) from ending

    def _is_within_noise(self, status: Status) -> bool:
        """Whether the residuals are below the errors of finest levels, whose runs scatter."""
        outer = self._outer
        inexact = [
            ladder
            for ladder, (model, _) in zip(self._ladders, self._models(), strict=True)
            if not model.is_anchored
        ]
        if not inexact or not all(ladder.knob.is_noisy for ladder in inexact):
            return False
        if not np.isfinite(total_errors(outer.point)).all():
            return False
        is_blurred = not outer.accuracy.holds_at_center(outer.iterate, outer.merit)
        is_blurred |= outer.accuracy.is_solved(outer.iterate, outer.merit)
        return status is Status.NOISY or (status is Status.REFINEMENT_LIMIT and is_blurred)

    def _models(self) -> list:
        return surrogates_of(self._outer.point.model)

    def _standing(self, x: Array) -> Array:
        """The merit and the violation on the rungs in use, or on a builder's last model."""
        outer = self._outer
        sources = [
            ladder.upcoming or model
            for ladder, (model, _) in zip(self._ladders, self._models(), strict=True)
        ]
        with suppress(EvaluationError):
            point = Model(outer.models.problem, sources).at(x)
            shares = violations(point) * reciprocal(outer.iterate.scales.constraints, 1.0)
            return np.array([outer.merit(point), max(largest(shares), SLIGHT)])
        return np.full(2, np.inf)

    def _start_again(self, misled: list[Ladder], fault: str) -> None:
        outer = self._outer
        for ladder in misled:
            name = ladder.rungs.truth.block.name
            outer.progress.ledger.warnings[name, "misled"] = (
                f"Block '{name}': a cheap model {fault}, so the solve began again on a better one."
            )
            ladder.makers.forget()
        outer.start_afresh(self._first.point.x)
        self._first = outer.iterate


def _remaining_error(ladder: Ladder, x: Array) -> str:
    """A sentence on the errors of a block whose truth is only its finest rung."""
    rungs, block, errors = ladder.rungs, ladder.rungs.truth.block, None
    if rungs.is_rough and block.value is None:
        box = rungs.cheap[ladder.rung]
        level, errors = box.rung.name, ladder.errors.of(box, x).value
    elif rungs.finest is not None and rungs.finest.variances is None:
        level, errors = rungs.finest.name, rungs.finest_error(x)
        if errors is None and ladder.errors.measured is None and rungs.cheap:
            ladder.measure_from_below(x)
        if errors is None and ladder.errors.measured is not None:
            errors = ladder.errors.measured.value
    if errors is None:
        return ""
    worst = np.argsort(-errors, kind="stable")[:NAMED_OUTPUTS]
    listed = ", ".join(f"{errors[i]:.0e} in '{block.output_names[i]}'" for i in sorted(worst))
    return f"Block '{block.name}' ends on {level}, where its error is about {listed}."
