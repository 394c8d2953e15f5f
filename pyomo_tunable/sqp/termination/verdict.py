"""Decides what it means when the iteration cannot go on, and whether anything is left to try."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import evidence
from pyomo_tunable.sqp.termination.audit import audit
from pyomo_tunable.sqp.termination.blind_step import BlindStep
from pyomo_tunable.sqp.termination.duals import with_all_duals
from pyomo_tunable.sqp.termination.findings import CRAWLING, Findings, warnings
from pyomo_tunable.sqp.termination.plateau import saturated_rows, way_off
from pyomo_tunable.sqp.termination.precision import (
    NoiseMeasurement,
    central_differences,
    is_beyond_differences,
    update_noise,
)
from pyomo_tunable.sqp.termination.refutation import best_feasible_run, refute
from pyomo_tunable.sqp.termination.standstill import Standstill
from pyomo_tunable.sqp.termination.statuses import NEGLIGIBLE, excuse_small_kink, status_of
from pyomo_tunable.sqp.termination.trials import Surroundings

# Given an iterate at a standstill and its search, a point to go on from, or None.
Remedy = Callable[[Stepper, Iterate, LineSearch | None], Point | None]

MAX_WIDENINGS = 5
# The most times that a solve goes on from a better point than the one that it had ended at.
MAX_RESUMPTIONS = 8
# An output that this many new fits do not explain is not smooth.
MAX_REFITS = 3


@dataclass(frozen=True)
class Remedies:
    """The places around a standstill at which safeguards can act.

    Attributes:
        phase: Makes a remedy of last resort, whose ``at_start`` may also move the first iterate.
        watchers: See every iterate, and may call a standstill by naming a point to go on from.
        examinations: Test what seems to hold the search: the least violation, or failures.
        recoveries: Are tried where the search has stopped short of a solution.
    """

    phase: Callable[[Stepper, Progress], Any] = lambda *_: None
    watchers: Sequence[Remedy] = ()
    examinations: Sequence[Remedy] = ()
    recoveries: Sequence[Remedy] = ()


class Termination:
    """Watches the iterates, tries remedies at a standstill, and gives the verdict."""

    def __init__(self, stepper: Stepper, progress: Progress, remedies: Remedies) -> None:
        self._stepper = stepper
        self._progress = progress
        self._watchers = remedies.watchers
        self._remedies: list[Remedy] = [
            *remedies.examinations,
            NoiseMeasurement(),
            *remedies.recoveries,
        ]
        self._phase = remedies.phase(stepper, progress)
        if self._phase is not None:
            self._remedies.append(self._phase)
        self._widenings = self._resumptions = self._refits = 0
        self._blind_step = BlindStep(stepper)
        self._named: Point | None = None
        self._standstill = Standstill()
        self._first: Iterate | None = None

    def opening(self, first: Iterate) -> Iterate:
        """The iterate from which the steps set out: ``first``, unless a phase finds a better."""
        return first if self._phase is None else self._phase.at_start(first)

    def is_dead_end(self, iterate: Iterate, search: LineSearch) -> bool:
        """Whether a search along this step would be wasted. Stops a diverging solve."""
        self._first = self._first or iterate
        if evidence.has_diverged(iterate, self._first):
            self._progress.adopt(iterate)
            raise Stop(Status.UNBOUNDED)
        if self._standstill.is_crawling(iterate):  # told if a limit ends the solve
            self._progress.ledger.warnings[CRAWLING] = CRAWLING
        named = (watcher(self._stepper, iterate, search) for watcher in self._watchers)
        self._named = next(filter(None, named), None)
        if search.step.length <= evidence.SHORT_STEP and not iterate.settled:
            iterate = self._stepper.assess(iterate.point)  # the step may show the multipliers
        return (
            self._named is not None
            or self._standstill.has_come(iterate, search)
            or evidence.is_stationary(iterate, search)
            or evidence.is_step_futile(iterate, search)
            or (iterate.settled and Surroundings(self._stepper, iterate).has_vanished())
            or (search.is_cut and search.is_slight_at_edge())
            or evidence.is_violation_stationary(iterate, search)
            or is_beyond_differences(iterate, search)
        )

    def forget_progress(self) -> None:
        """Measures progress from here on, and no longer against earlier iterates."""
        self._standstill = Standstill()

    def go_on_or_stop(
        self, iterate: Iterate, search: LineSearch | None, hidden: float = 0.0
    ) -> Point:
        """A point to go on from. If there is none, raises ``Stop`` with the verdict.

        ``hidden`` is the gain that the errors of estimated derivatives may conceal.
        """
        if self._named is not None:
            named, self._named = self._named, None
            self.forget_progress()
            return named
        if not iterate.settled:
            iterate = self._stepper.assess(iterate.point)
        self.forget_progress()
        if (
            search is not None
            and not (search.is_newton or iterate.converged)
            and _is_short(iterate, search)
        ):
            # A step that a small radius has damped is no evidence.
            search = self._stepper.undamped(iterate)
            if not _is_short(iterate, search) and self._widenings < MAX_WIDENINGS:
                self._widenings += 1
                return iterate.point
        if (point := central_differences(iterate)) is not None:
            return point
        around, findings = Surroundings(self._stepper, iterate), Findings()
        audit(around, findings)
        if (point := self._way_on(around, search, findings)) is not None:
            return point
        hidden = max(hidden, excuse_small_kink(around, findings))
        level = max((abs(entry.objective) for entry in self._progress.history), default=0.0)
        status, detail = status_of(around, search, findings, hidden, level, self._stepper.settings)
        if search is not None and (point := self._blind_step(around, search, status)) is not None:
            return point
        if status is Status.OPTIMAL or findings.kink is not None:
            self._progress.ledger.warnings.pop(CRAWLING, None)
        for warning in warnings(iterate, findings):
            self._progress.ledger.warnings[warning] = warning
        if status is not Status.STALLED:
            self._progress.adopt(with_all_duals(around) if status is Status.OPTIMAL else iterate)
        raise Stop(status, detail)

    def _way_on(
        self, around: Surroundings, search: LineSearch | None, findings: Findings
    ) -> Point | None:
        """What the remedies offer, or the refutation. That comes first after a futile step."""
        iterate, stepper = around.iterate, self._stepper
        if findings.wrong_entry:
            return None
        if around.is_flattered(stepper.settings) and self._resumptions < MAX_RESUMPTIONS:
            self._resumptions += 1
            stepper.forget_far_sizes(iterate.point.x)
            stepper.restart()
            return iterate.point
        if is_futile := evidence.is_step_futile(iterate, search):
            refute(stepper, around, findings)
        if not (
            around.has_vanished() or (is_futile and (findings.better or findings.is_bracketed))
        ):
            for remedy in self._remedies:
                if (point := remedy(stepper, iterate, search)) is not None:
                    return point
        if not iterate.feasible:
            findings.better = self._progress.best_feasible or best_feasible_run(iterate)
            if findings.better is None and (rows := saturated_rows(around)).any():
                findings.is_on_plateau = True
                findings.better = way_off(around, rows, (self._first or iterate).point)
        elif not is_futile:
            refute(stepper, around, findings)
        if (point := self._resumed(around, findings)) is not None or iterate.settled:
            return point
        # At a start near the answer, only the test runs have shown the objective's size.
        return iterate.point if stepper.assess(iterate.point).settled else None

    def _resumed(self, around: Surroundings, findings: Findings) -> Point | None:
        """The point that has beaten the iterate, from which the search sets out afresh."""
        iterate, stepper = around.iterate, self._stepper
        if findings.misjudged is not None:
            if self._refits < MAX_REFITS:
                self._refits += 1
                return iterate.point  # for a new fit, to the run that has shown the last one wrong
            findings.kink = findings.misjudged
        if (better := findings.better) is None or self._resumptions >= MAX_RESUMPTIONS:
            return None
        self._resumptions += 1
        is_slight = iterate.point.objective - better.objective < NEGLIGIBLE * around.variation
        if (
            iterate.feasible
            and is_slight
            and sum(update_noise(box, iterate.point) for box in around.truth.boxes)
        ):
            return iterate.point
        if not iterate.feasible:
            stepper.narrow_funnel(iterate)
        moves = np.abs(better.x - iterate.point.x)
        stepper.forget_far_sizes(better.x)
        stepper.scaling.restate(moves > stepper.scaling.sizes, moves)
        stepper.restart()
        try:
            if better.model is iterate.point.model or iterate.point.model.boxes:
                return iterate.point.model.differentiated_at(better.x)
        except EvaluationError:
            return None
        return better


def _is_short(iterate: Iterate, search: LineSearch | None) -> bool:
    return evidence.is_stationary(iterate, search) or evidence.is_gain_unresolved(iterate, search)
