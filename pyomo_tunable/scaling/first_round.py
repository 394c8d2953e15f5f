"""Has idle workers make the first probes, and look for noise, while the start is simulated."""

from collections.abc import Collection, Sequence

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.noise_line import NoiseLine
from pyomo_tunable.evaluation.side_by_side import run_round, run_side_by_side, spare_calls
from pyomo_tunable.evaluation.workers import Call
from pyomo_tunable.scaling.probing import first_runs


def run_first_round(
    boxes: Sequence[BlackBox], x: Array, fitted: Collection[BlackBox | None]
) -> None:
    """Simulates ``x``. For a ``fitted`` block, runs on the probes' other side show curvature."""
    leads = [(box, x[box.block.inputs]) for box in boxes]
    starts = [_Start(box, at) for box, at in leads if box in fitted and box.block.metric is None]

    def further() -> list[Call]:
        groups = zip(*(start.in_order_of_need() for start in starts), strict=True)
        return [call for group in groups for calls in group for call in calls]

    run_round(leads, further)
    run_side_by_side(leads, "value")
    for start in starts:
        start.look_for_noise()


class _Start:
    """The runs around the start of one fitted block."""

    def __init__(self, box: BlackBox, x: Array) -> None:
        self._box, self._x = box, x
        self._probes = first_runs(box, x, box.sizes, box.lower < box.upper)
        self._line = NoiseLine(box, x)

    def in_order_of_need(self) -> list[list[Call]]:
        x, line = self._x, self._line.points
        mirrored = [np.where(probe == x, x, 2 * x - probe) for probe in self._probes]
        groups = line[:1], self._probes, line[1:], mirrored
        return [spare_calls((self._box, point) for point in group) for group in groups]

    def look_for_noise(self) -> None:
        """Measures it, if the round has brought all the runs, or one that no slope explains."""
        box, x, nearest = self._box, self._x, self._line.points[0]
        if not (box.knows("value", x) and box.knows("value", nearest)):
            return
        value = box.value(x)
        shares = [
            (found - value) * ((nearest - x) @ (probe - x)) / ((probe - x) @ (probe - x))
            for probe, found in zip(self._probes, box.values(self._probes), strict=True)
            if found is not None
        ]
        miss = np.abs(box.value(nearest) - value - np.sum(shares, axis=0))
        self._line.read(insists=bool((miss > np.abs(shares).sum(axis=0)).any()))
