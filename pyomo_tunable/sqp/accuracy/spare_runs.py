"""Spends idle workers on a fitted model's step: on other lengths of it, and on the next model.

Runs around the end of the step give the next model its slopes, in the round that tests the step.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, zip_longest

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.evaluation.noise_line import NoiseLine
from pyomo_tunable.evaluation.resolution import CLEAR
from pyomo_tunable.evaluation.side_by_side import Site, run_round, spare_calls
from pyomo_tunable.evaluation.workers import Call
from pyomo_tunable.sqp.accuracy.models import Models
from pyomo_tunable.sqp.accuracy.region import Region
from pyomo_tunable.sqp.accuracy.sampling import SlopeUncertainty

# Other multiples of the step, each with its place in the queue of spare runs.
MULTIPLES = {0.5: 3, 2.0: 12, 0.25: 20, 1.4: 28}
# The distances from the step's end of the runs for slopes and for curvatures, per length of step.
SLOPE_DISTANCE, CURVATURE_DISTANCE = 0.1, 0.3
# No run is nearer than this multiple of the root of the relative noise.
NOISE_DISTANCE = 2.0
# Another run replaces the step's end if it gains this multiple as much. If the end is late, this
# share of what the model promised is enough.
BETTER, ENOUGH = 1.1, 0.3


class StepRound:
    """The runs for the step from the ``region``'s center to ``end``, a point of its model."""

    def __init__(
        self, models: Models, region: Region, end: Point, doubts: Sequence[SlopeUncertainty]
    ) -> None:
        self._region, self._end = region, end
        self._boxes = [box for ladder in models.ladders if (box := ladder.upcoming) is not None]
        self._doubts = [doubt for doubt in doubts if doubt.model.box in self._boxes]
        self._counts = [len(box.memory.runs()) for box in self._boxes]
        # Only a point at which every block has been run can be compared with another.
        self._compares = bool(self._doubts) and len(self._boxes) == len(models.boxes)
        # Where noise rivals the gain, the best of many runs is only the luckiest.
        self._compares &= bool(region.decrease(end) > CLEAR * region.search.round_off)
        center, problem = region.center.x, models.problem
        self._x = models.true_model.rejoin(center, end.x)
        self._others = [
            np.clip(center + multiple * (self._x - center), problem.lower, problem.upper)
            for multiple in (MULTIPLES if self._compares else ())
        ]
        # Noise shrinks with the outputs, as a rule.
        self._lines = [
            NoiseLine(box, self._x[box.block.inputs])
            for doubt in self._doubts
            if (box := doubt.model.box).resolution.measured.any()
            and box.resolution.is_outdated(doubt.model.center_value)
        ]
        self._decreases: dict[bytes, float] = {}

    def run(self) -> Point:
        """The point to step to, on the model: the end, or one that a spare run shows is better."""
        margin = self._region.search.round_off
        enough = ENOUGH * self._region.decrease(self._end) + margin
        sites = self._sites(self._x)
        run_round(
            sites, self._further, lambda: any(self._decrease(x) > enough for x in self._rivals())
        )
        # The runs of an earlier round's line may have come only now.
        for line in [line for box in self._boxes for line in box.unread_noise_lines]:
            line.read()
        if (best := max(self._rivals(), key=self._decrease, default=None)) is None:
            return self._end
        if any(box.is_new(x) for box, x in sites):
            to_beat = enough
        else:
            to_beat = BETTER * max(self._decrease(self._x), 0.0) + margin
        if self._decrease(best) > to_beat:
            with suppress(EvaluationError):
                return self._end.model.at(best)
        return self._end

    @property
    def _runs_seen(self) -> int:
        """The most runs of one block that the round has brought."""
        pairs = zip(self._boxes, self._counts, strict=True)
        return max((len(box.memory.runs()) - count for box, count in pairs), default=0)

    def _sites(self, x: Array) -> list[Site]:
        return [(box, x[box.block.inputs]) for box in self._boxes]

    def _further(self) -> list[Call]:
        distance = self._region.distance(self._end)
        stencils = [_stencil(doubt, self._x, distance) for doubt in self._doubts]
        groups = [[site] for row in zip_longest(*stencils) for site in row if site]
        for place, x in zip(MULTIPLES.values(), self._others, strict=False):
            groups.insert(place, self._sites(x))
        groups += [[(line.box, x) for x in line.points] for line in self._lines]
        return [*spare_calls(self._sites(self._x), "jacobian"), *spare_calls(chain(*groups))]

    def _rivals(self) -> Iterator[Array]:
        """The points other than the end that the new runs may belong to."""
        if not self._compares or not self._runs_seen:
            return
        yield from self._others
        for box, count in zip(self._boxes, self._counts, strict=True):
            for run in box.memory.runs()[count:]:
                x = self._x.copy()
                x[box.block.inputs] = run.x
                yield x

    def _decrease(self, x: Array) -> float:
        """The merit's true decrease at ``x``, if the runs so far show it."""
        if (name := x.tobytes()) not in self._decreases:
            if not all(box.knows("value", inputs) for box, inputs in self._sites(x)):
                return -np.inf
            self._decreases[name] = -np.inf
            with suppress(EvaluationError):
                self._decreases[name] = self._region.decrease(
                    Model(self._end.model.problem, self._boxes).at(x)
                )
        return self._decreases[name]


def _stencil(doubt: SlopeUncertainty, x: Array, distance: float) -> list[Site]:
    """Points around ``x``: a near one in each direction, then a farther one on the other side."""
    model, directions = doubt.model, _directions(doubt)
    origin, weights = model.scaled(x[model.box.block.inputs]), np.abs(doubt.weights)
    noise = weights @ model.noise(model.center_value) / (weights @ model.fit.variation or 1.0)
    near, far = (
        max(share * distance, NOISE_DISTANCE * float(noise) ** 0.5)
        for share in (SLOPE_DISTANCE, CURVATURE_DISTANCE)
    )
    ahead, behind = (
        np.linalg.norm(model.scaled(model.at(origin + side * directions)) - origin, axis=1)
        for side in (near, -near)
    )
    directions = directions * np.where(2 * ahead > behind, 1.0, -1.0)[:, None]
    points = model.at(origin + np.vstack([near * directions, -far * directions]))
    return [(model.box, point) for point in points]


def _directions(doubt: SlopeUncertainty) -> Array:
    """Those whose slopes could mislead the step, the worst first, then axes to span the rest."""
    directions, size = doubt.directions, doubt.model.sizes.size
    if len(directions) < size:
        rest = linalg.null_space(directions) if len(directions) else np.eye(size)
        spreads = np.linalg.norm(doubt.model.fit.slope_root(doubt.weights), axis=1)
        axes = linalg.qr(rest.T * spreads, mode="r", pivoting=True)[1][: rest.shape[1]]
        directions = np.vstack([directions, np.eye(size)[axes]])
    return directions / np.abs(directions).max(axis=1, keepdims=True, initial=1e-300)
