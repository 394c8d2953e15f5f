"""Decides what it means when the iteration cannot go on, and whether anything is left to try."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import output_noise
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import evidence
from pyomo_tunable.sqp.termination.precision import (
    NoiseMeasurement,
    central_differences,
    is_beyond_differences,
)
from pyomo_tunable.sqp.termination.standstill import Standstill

# Given an iterate at a standstill and its search, a point to go on from, or None.
Remedy = Callable[[Stepper, Iterate, LineSearch | None], Point | None]

# Noise is negligible up to this share of the objective's variation around the answer.
NEGLIGIBLE_NOISE = 1e-3
MAX_WIDENINGS = 5


@dataclass(frozen=True)
class Remedies:
    """The places around a standstill at which safeguards can act.

    Attributes:
        phase: Makes a remedy of last resort, whose ``at_start`` may also move the first iterate.
        watchers: See every iterate, and may call a standstill by naming a point to go on from.
        examinations: Test the verdict that the iterate is about to get.
        recoveries: Are tried last, where there is no verdict but a failure.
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
            central_differences,
            *remedies.examinations,
            NoiseMeasurement(),
            *remedies.recoveries,
        ]
        self._phase = remedies.phase(stepper, progress)
        if self._phase is not None:
            self._remedies.append(self._phase)
        self._widenings = 0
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
        named = (watcher(self._stepper, iterate, search) for watcher in self._watchers)
        self._named = next(filter(None, named), None)
        if search.step.length <= evidence.SHORT_STEP and not iterate.settled:
            iterate = self._stepper.assess(iterate.point)  # the step may show the multipliers
        return (
            self._named is not None
            or self._standstill.has_come(iterate, search)
            or evidence.is_stationary(iterate, search)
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
        for remedy in self._remedies:
            if (point := remedy(self._stepper, iterate, search)) is not None:
                return point
        status, detail = self._verdict(iterate, search, hidden)
        if status is not Status.STALLED:
            self._progress.adopt(iterate)
        raise Stop(status, detail)

    def _verdict(
        self, iterate: Iterate, search: LineSearch | None, hidden: float
    ) -> tuple[Status, str]:
        stationary = evidence.is_stationary(iterate, search)
        noise, culprit = max(evidence.objective_noise(iterate), hidden), _noisiest_output(iterate)
        blocks = iterate.point.model.problem.blocks
        if stationary and (not noise or all(b.jacobian or not b.value for b in blocks)):
            return Status.OPTIMAL, ""
        if stationary or evidence.is_gain_unresolved(iterate, search):
            settings = self._stepper.settings
            misses_tol = settings.is_set("tol") and iterate.reported > settings.tol
            if not noise:
                is_round_off = not misses_tol or iterate.stationarity <= evidence.ROUND_OFF
                return Status.OPTIMAL if is_round_off else Status.STALLED, ""
            if misses_tol or not self._is_negligible(noise, iterate):
                return Status.NOISY if culprit else Status.STALLED, culprit
            return (
                Status.OPTIMAL,
                f"{culprit} The objective is optimal to about {noise:.0e}.".strip(),
            )
        # Noise hides what lies within about its cube root, through differences, and no more.
        share = largest(
            output_noise(iterate.point)
            / np.where(iterate.scales.outputs > 0, iterate.scales.outputs, np.inf)
        )
        if share > evidence.ROUND_OFF and iterate.distance**3 <= 1e3 * share:
            return Status.NOISY, culprit
        if evidence.is_violation_stationary(iterate, search, nearly=True):
            return Status.INFEASIBLE, ""
        if search is not None and search.failure is not None:
            return Status.EVALUATION_FAILED, search.failure
        return Status.STALLED, ""

    def _is_negligible(self, noise: float, iterate: Iterate) -> bool:
        """Whether ``noise`` is small beside the objective's variation within one size.

        Sizes that are too large inflate that, so the noise must not blur the objective's leading
        digits either, unless it is far smaller still or the objective is zero.
        """
        linear, value = iterate.linear, abs(iterate.point.objective)
        variation = iterate.scales.objective
        if iterate.point.model.is_small:
            curvature = linear.unit * largest(self._stepper.hessian(iterate, as_matrix=True)[0])
            variation = min(variation, max(linear.gradient_norm, curvature, value))
        if noise <= NEGLIGIBLE_NOISE * min(variation, value):
            return True
        if noise > 10 * evidence.objective_noise(iterate):  # mostly a doubt, and no noise
            return noise <= NEGLIGIBLE_NOISE**3 * variation
        return noise <= NEGLIGIBLE_NOISE ** (1 if value <= 3 * noise else 2) * variation


def _is_short(iterate: Iterate, search: LineSearch | None) -> bool:
    return evidence.is_stationary(iterate, search) or evidence.is_gain_unresolved(iterate, search)


def _noisiest_output(iterate: Iterate) -> str:
    """A sentence on the noisy output that matters most, if there is one."""
    point, noise = iterate.point, output_noise(iterate.point)
    if not noise.any():
        return ""
    effects = np.abs(point.output_weights(1.0, iterate.multipliers)) * noise
    worst = int(np.argmax(effects if effects.any() else noise))
    names = [(b.name, name) for b in point.model.problem.blocks for name in b.output_names]
    return (
        f"Output '{names[worst][1]}' of block '{names[worst][0]}' has noise of {noise[worst]:.0e}."
    )
