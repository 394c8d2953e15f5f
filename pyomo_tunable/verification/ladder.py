"""Tests each rung of a ladder: that it runs, its Jacobian, and its error in the outputs' sizes."""

import dataclasses

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.rung_box import CheapBox
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.report.text import counted
from pyomo_tunable.verification import derivatives
from pyomo_tunable.verification.findings import Finding, Status
from pyomo_tunable.verification.site import Site

# A knob is tested at these multiples of the tightest tolerance.
KNOB_SETTINGS = (100.0, 10.0, 1.0)
# A rung is of little use if it is off by this share of an output's size, or of its change.
USELESS_GAP = 0.5
# A loose run's Jacobian may miss this share of the change over a long step.
LOOSE_SHARE = 0.2
# A stated error is too small if the gap to a better rung is this many times as large.
UNDERSTATED = 10.0


class LadderTest:
    """The test of a block's cheap rungs, down to ``tolerance`` where they are a knob's settings."""

    def __init__(self, truth: BlackBox, sites: list[Site], tolerance: float) -> None:
        self._rungs, self._sites = Rungs.of(truth), sites
        self._tested = cheap = self._rungs.cheap
        if self._rungs.is_rough:
            settings = np.log([box.rung.accuracy for box in cheap])
            wanted = np.log(tolerance * np.array(KNOB_SETTINGS))
            places = np.unique(np.abs(settings - wanted[:, None]).argmin(axis=1))
            self._tested = [cheap[place] for place in places]
        self._differentiated = [box for box in self._tested if box.block.jacobian is not None]
        # The rungs of a mean share one function, and a loose run's slopes are mostly its error.
        self.covers_truth = bool(cheap) and cheap[0].rung.variances is not None
        if self.covers_truth or self._rungs.is_rough:
            self._differentiated = (
                self._differentiated[:1] if self.covers_truth else self._tested[-1:]
            )

    def announcement(self, simulations: int) -> str:
        """What the test will run, beside this many simulations."""
        runs = dict.fromkeys(self._tested, 2)
        for box in self._differentiated:
            runs[box] += int(derivatives.count_simulations(box.block, len(self._sites))[0])
        if not runs:
            return ""
        text = ", ".join(f"{counted(n, 'run')} of {box.rung.name}" for box, n in runs.items())
        costs = np.array([box.rung.cost for box in runs])
        unit = self._rungs.true_cost if self._rungs.truth.block.value else costs[-1]
        if np.isfinite(total := simulations + costs @ list(runs.values()) / unit):
            text += f". All of it costs about {total:.1f} of the dearest runs"
        return text

    def run(self) -> list[Finding]:
        """The findings, rung by rung. The last one is compared with the truth, if there is one."""
        site, findings = self._sites[0], []
        points = [site.x, site.moved(site.direction())]
        boxes = [*self._tested, *self._rungs.boxes[len(self._rungs.cheap) :]]
        try:
            best = np.array([boxes[-1].value(x) for x in points])
        except EvaluationError as error:
            return [Finding("surrogate", None, "failed", f"{error} Check at another point.")]
        for box in self._tested:
            try:
                findings += self._accuracy(box, points, best, box is boxes[-1])
            except EvaluationError as error:
                text = f"{error} A solve passes over a rung that fails."
                findings.append(Finding(box.rung.name, None, "warning", text))
                continue
            if box in self._differentiated:
                findings += self._jacobian(box)
        return findings

    def _accuracy(
        self, box: CheapBox, points: list[Array], best: Array, is_best: bool
    ) -> list[Finding]:
        misses = np.array([box.value(x) for x in points]) - best
        gaps, sizes = np.abs(misses).max(axis=0), np.abs(best).max(axis=0)
        drifts, changes = (np.abs(rows[1] - rows[0]) for rows in (misses, best))
        stated = box.stated_errors(points[0])[0] if box.states_errors else np.nan * gaps
        is_bare = (stated == box.rung.accuracy).all()  # the tolerance itself, which has no unit
        findings = []
        for i, name in enumerate(box.block.output_names):
            status: Status = "passed"
            text = "" if np.isnan(stated[i]) else f"It states an error of {stated[i]:.1e}. "
            if is_best:
                text += "No better run is there to compare it with."
            else:
                text += (
                    f"It is off by {gaps[i]:.1e}, where the output is {sizes[i]:.1e}, and by "
                    f"{drifts[i]:.1e} in a change of {changes[i]:.1e}."
                )
                if not is_bare and gaps[i] > UNDERSTATED * stated[i] + 1e-12 * sizes[i]:
                    status, text = "warning", f"{text} The stated error is too small."
                elif (
                    drifts[i] > USELESS_GAP * changes[i] + 1e-12 * sizes[i]
                    and not box.states_errors
                ):
                    status, text = "warning", f"{text} It may mislead more than it helps."
            findings.append(Finding(box.rung.name, name, status, text))
        return findings

    def _jacobian(self, box: CheapBox) -> list[Finding]:
        findings = []
        for found in derivatives.check_derivatives(box, box.block, self._sites, False):
            if not self.covers_truth:
                found = dataclasses.replace(found, test=f"{found.test} at {box.rung.name}")
            if self._rungs.is_rough and found.status == "failed" and self._may_be_loose(box, found):
                text = f"{found.message} The loose run may be at fault: pass a smaller tolerance."
                found = dataclasses.replace(found, status="warning", message=text)
            findings.append(found)
        return findings

    def _may_be_loose(self, box: CheapBox, found: Finding) -> bool:
        """Whether the Jacobian explains a long step but for a small share."""
        site = self._sites[0]
        if found.output is None:
            return False
        end, row = site.moved(site.direction()), box.block.output_names.index(found.output)
        slopes = (box.jacobian(site.x) + box.jacobian(end))[row] * (end - site.x) / 2
        miss = box.value(end)[row] - box.value(site.x)[row] - slopes.sum()
        return bool(abs(miss) <= LOOSE_SHARE * np.abs(slopes).sum())
