"""Tests the slopes that were estimated from values, by true runs around the iterate.

One run goes along each free direction, and one off the active inequalities. A direction is done if
the run rises as the search expects. The others get runs that owe nothing to the search's model.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.evaluation.resolution import CLEAR
from pyomo_tunable.sqp.optimality import constraint_noise, constraint_round_off
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination.findings import Findings, weightiest
from pyomo_tunable.sqp.termination.trials import NEARBY, Surroundings

# A first run is made where the expected rise is this share of the variation, within these lengths.
WANTED_RISE, SHORTEST, LONGEST = 1e-5, 1e-3, 0.3
# The run off the active rows is this short, if noise allows, so that it jumps over no thin layer.
JUST_INSIDE = 1e-5
# A rise is as expected if it is off by less than this share.
RISE_AGREEMENT = 0.3
# Over this share of a step, a kink still rises in proportion, and a smooth function far less.
CLOSER = 1 / 8
# A kink has to show over this many such steps, as far as the noise lets it.
DEEPEST = 4
# The lengths that are tried on a plateau. Those beyond 1 find a variable that is far too small.
STRIDES = (0.8, 0.98, 3.0, 1e3, 1e6, 1e9, 1e12)
# An output that changes by less than this share of its size has not been affected.
NO_EFFECT = 1e-5
MOST_DIRECTIONS = 200


@dataclass
class Line:
    """A step, the multipliers that judge it, and the runs made at its multiples."""

    step: Array
    duals: Array
    is_off: bool = False
    rises: dict[float, float] = field(default_factory=dict)
    points: dict[float, Point] = field(default_factory=dict)


class Poll:
    """The test of one iterate, in the variables that are ``estimated``."""

    def __init__(self, around: Surroundings, estimated: Mask, findings: Findings) -> None:
        self._around, self._estimated, self._findings = around, estimated, findings

    def run(self) -> None:
        """Makes the runs, in few batches, until one is better or all directions are done."""
        self._note_unseen_limit()
        lines = [*self._free_lines(), *self._lines_off(together=True)]
        if self._refutes([(line, 1.0) for line in lines]):
            return
        if lines and lines[-1].is_off and (output := self._misjudged_output(lines[-1])) is not None:
            self._findings.misjudged = output
            return
        lines = [line for line in lines if not self._is_as_expected(line)]
        singles = self._lines_off(together=False) if any(line.is_off for line in lines) else []
        lines = [line for line in lines if not line.is_off]
        if self._refutes([(line, -1.0) for line in lines] + [(line, 1.0) for line in singles]):
            return
        flat = [(line, side) for line in lines for side in (1.0, -1.0) if self._is_flat(line, side)]
        rising = [line for line in lines if line.rises and all(line is not f for f, _ in flat)]
        if not self._refutes_closer(rising):
            self._cross_plateaus(flat)

    def _free_lines(self) -> list[Line]:
        """Along the principal axes of a fitted model, or else along the inputs."""
        around, places = self._around, np.flatnonzero(self._estimated & self._around.held.free)
        projector, size = Projector(around.held), self._estimated.size
        if not 0 < places.size <= MOST_DIRECTIONS:
            return []
        axes = np.array([projector.project(np.eye(1, size, i)[0]) for i in places.tolist()])
        basis, triangle, _ = linalg.qr(axes.T, mode="economic", pivoting=True)
        basis = basis[:, np.abs(np.diag(triangle)) > 1e-8]
        if around.hessian is not None and around.point.model.has_estimates:
            basis = basis @ np.linalg.eigh(basis.T @ around.hessian @ basis)[1]
        wanted = max(CLEAR * around.slight(), WANTED_RISE * around.variation)
        slopes, lines = around.slopes(around.point), []
        for direction in basis.T:
            direction = direction / largest(direction) * (-1 if slopes @ direction > 0 else 1)
            curvature = 0.0 if around.hessian is None else direction @ around.hessian @ direction
            length = np.sqrt(2 * wanted / max(curvature, wanted, 1e-300))
            step = direction * min(max(length, SHORTEST), LONGEST)
            lines.append(Line(step if around.along(step).any() else -step, around.duals))
        return lines

    def _misjudged_output(self, line: Line) -> int | None:
        """One whose constraint has changed otherwise than its fit expects, off the held rows.

        Such an error can make dependent rows look independent, and hide a free direction.
        """
        around, point, size = self._around, self._around.point, self._around.linear.size
        if (found := line.points.get(1.0)) is None or not point.model.has_estimates:
            return None
        try:
            expected = point.model.at(found.x)
        except EvaluationError:
            return None
        allowed = RISE_AGREEMENT * np.abs(expected.constraints - point.constraints)
        most = RISE_AGREEMENT * largest(around.linear.rows(line.step) * around.held.held)
        allowed += min(largest(line.step) ** 1.5, most) / around.linear.row_scale[size:]
        allowed += constraint_noise(point) + constraint_round_off(point)
        is_off = around.held.constraints & (
            np.abs(found.constraints - expected.constraints) > allowed
        )
        misses = (
            is_off
            @ abs(point.derivatives.constraints_by_output)
            * (found.outputs - expected.outputs)
        )
        return int(np.abs(misses).argmax()) if misses.any() else None

    def _lines_off(self, together: bool) -> list[Line]:
        """Off all active inequalities, each adding as much to the rise; or off one at a time."""
        around, linear = self._around, self._around.linear
        pulls = np.abs(linear.scale_duals(around.duals)) * linear.unit * ~linear.is_equality
        rows = np.flatnonzero(pulls * around.held.held * ~self._are_clipped())[:MOST_DIRECTIONS]
        least = max(CLEAR * around.resolution, JUST_INSIDE * largest(pulls))
        lines = []
        for group in [rows] if together else [[row] for row in rows if rows.size > 1]:
            targets, duals = np.zeros(pulls.size), around.duals.copy()
            targets[group] = np.minimum(least / pulls[group], NEARBY) * around.held.sides[group]
            duals[group] = 0.0
            targets += self._off_equalities() * together
            step = Projector(around.held).least_norm(targets)
            if step[self._estimated].any():
                longest = min(max(3 * largest(targets), SHORTEST), LONGEST)
                lines.append(Line(step * min(1.0, longest / largest(step)), duals, is_off=True))
        return lines

    def _off_equalities(self) -> Array:
        """Small changes in no special ratio, for the equalities among several fitted rows."""
        around, linear = self._around, self._around.linear
        by_output = abs(around.point.derivatives.constraints_by_output)
        is_fitted = (
            around.held.constraints & (by_output.sum(axis=1) > 0) & around.point.model.has_estimates
        )
        noise = constraint_noise(around.point) * linear.row_scale[linear.size :]
        changes = np.clip(CLEAR * noise, JUST_INSIDE, NEARBY) * (is_fitted & (is_fitted.sum() > 1))
        changes *= np.random.default_rng(0).uniform(1, 3, changes.size) * (-1) ** np.cumsum(
            is_fitted
        )
        outwards = -around.held.sides * self._are_clipped() * JUST_INSIDE
        return np.append(np.zeros(linear.size), changes) * linear.is_equality + outwards

    def _note_unseen_limit(self) -> None:
        """A clipped limit that holds the iterate, but reads 0 there, is only a fit's guess."""
        around = self._around
        is_held = (self._are_clipped() & around.held.held)[around.linear.size :]
        if is_held.any():
            uses = is_held @ abs(around.point.derivatives.constraints_by_output)
            is_unseen = (uses > 0) & (around.truth.at(around.point.x).outputs == 0)
            self._findings.kink = int(is_unseen.argmax()) if is_unseen.any() else None

    def _are_clipped(self) -> Mask:
        """The rows that show nothing on their inner side, and so are tested from the outer one."""
        point = self._around.point
        is_clipped = [source.box.domain.is_clipped for source in point.model.sources]
        uses = abs(point.derivatives.constraints_by_output) @ np.concatenate(is_clipped)
        return np.append(np.zeros(point.x.size), uses) > 0

    def _refutes(self, wanted: list[tuple[Line, float]]) -> bool:
        """Runs these multiples of lines. True if that finds a better point."""
        around, lower = self._around, []
        steps = [
            t * line.step if line.is_off else around.along(t * line.step) for line, t in wanted
        ]
        for (line, t), step, found in zip(wanted, steps, around.run(steps), strict=True):
            self._findings.has_failed |= found is None and bool(step.any())
            if found is not None:
                line.points[t], line.rises[t] = found, around.rise(found, line.duals)
                if largest(step) <= LONGEST and not line.is_off:
                    around.notice(2 * (line.rises[t] - around.resolution) / largest(step) ** 2)
                if line.rises[t] < -around.slight(largest(step)):
                    lower.append((line.rises[t], found))
        for _, found in sorted(lower, key=lambda pair: pair[0])[:2]:
            self._findings.better = self._findings.better or around.better(found)
        return self._findings.better is not None

    def _is_as_expected(self, line: Line) -> bool:
        around = self._around
        if (found := line.points.get(1.0)) is None:
            return line.is_off
        step = (found.x - around.point.x) / around.sizes
        if around.point.model.has_estimates:
            try:
                expected = around.rise(around.point.model.at(found.x), line.duals)
            except EvaluationError:
                return False
        elif line.is_off:
            return True
        else:
            expected = 0.0 if around.hessian is None else float(step @ around.hessian @ step) / 2
        is_near = (
            abs(line.rises[1.0] - expected)
            <= RISE_AGREEMENT * abs(expected)
            + line.is_off * around.slight() * NEARBY
            + around.resolution
        )
        return is_near and (line.is_off or line.rises[1.0] > around.slight(largest(step)))

    def _is_flat(self, line: Line, t: float) -> bool:
        return line.rises.get(t, np.inf) <= self._around.slight(abs(t) * largest(line.step))

    def _refutes_closer(self, lines: list[Line]) -> bool:
        """Looks between runs that rise on both sides, for a lower point or a kink."""
        wanted = []
        for line in lines:
            side = min(line.rises, key=line.rises.__getitem__)
            low, high = line.rises[side], line.rises.get(-side, line.rises[side])
            # Where the parabola through the three runs is lowest.
            wanted.append((line, side * max((high - low) / (2 * (high + low)), CLOSER)))
        kinked = []
        for depth in range(DEEPEST):
            if self._refutes(wanted):
                return True
            wanted = [(line, t) for line, t in wanted if self._rises_in_proportion(line, t)]
            is_last = depth + 1 == DEEPEST
            least = np.inf if is_last else self._around.resolution / CLOSER**2
            kinked += [(line, t) for line, t in wanted if depth and line.rises[t] < least]
            wanted = [
                (line, t * CLOSER) for line, t in wanted if line.rises[t] >= least or not depth
            ]
            wanted = wanted[: 1 if depth else None] * (not kinked)
        for line, t in kinked[:1] if self._findings.kink is None else ():
            self._findings.jump = line.rises[t] / abs(t) / largest(line.step)
            center = self._around.point.outputs
            changes = line.points[t].outputs - center
            if (opposite := line.points.get(-float(np.sign(t)))) is not None:  # the slope cancels
                changes = changes + abs(t) * (opposite.outputs - center)
            self._findings.kink = weightiest(self._around.iterate, changes)
        return False

    def _rises_in_proportion(self, line: Line, t: float) -> bool:
        """Whether the rise at ``t`` is about that of the last longer run, scaled to its length."""
        longer = min((other for other in line.rises if other / t > 1), key=abs)
        least = max(line.rises[longer] * t / longer / 2, self._around.resolution)
        return line.rises.get(t, 0.0) > least

    def _cross_plateaus(self, flat: list[tuple[Line, float]]) -> None:
        """Goes on along flat directions: all at once, as on a ridge, and then each ever further."""
        around, lines = self._around, []
        for line, side in flat:
            step = side * line.step / largest(line.step)
            step *= np.abs(step) > 0.1  # over a long way, a trace of another input would count
            lines.append(Line(step, line.duals))
            if largest(line.step) >= NEARBY and self._is_idle(line.points[side]):
                self._findings.idle |= set(np.flatnonzero(step).tolist())
        ridge = sum((side * line.step for line, side in flat), np.zeros(self._estimated.size))
        wanted = [(Line(ridge, around.duals), 1.0)] if len(flat) > 1 else []
        for last, stride in pairwise((0.0, *STRIDES)):
            if self._refutes(wanted + [(line, stride) for line in lines]):
                return
            wanted = []
            lines = [
                line
                for line in lines
                if self._is_flat(line, stride)
                and (
                    line.rises[stride] < 1.1 * line.rises.get(last, 0.0) - around.resolution
                    or (stride < 1 and line.rises[stride] < 0)
                    or (stride < 10 and self._is_idle(line.points[stride]))
                )
            ]

    def _is_idle(self, found: Point) -> bool:
        """Whether a run has changed neither the outputs nor the constraints."""
        point, scales = self._around.point, self._around.iterate.scales
        return bool(
            (np.abs(found.outputs - point.outputs) <= NO_EFFECT * scales.outputs).all()
            and (
                np.abs(found.constraints - point.constraints) <= NO_EFFECT * scales.constraints
            ).all()
        )
