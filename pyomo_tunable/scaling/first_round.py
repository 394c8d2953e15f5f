"""Has idle workers make the first probes while the start is simulated."""

from collections.abc import Collection, Sequence

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.side_by_side import run_round, run_side_by_side, spare_calls
from pyomo_tunable.evaluation.workers import Call
from pyomo_tunable.scaling.probing import first_runs


def run_first_round(
    boxes: Sequence[BlackBox], x: Array, fitted: Collection[BlackBox | None]
) -> None:
    """Simulates ``x``. For a ``fitted`` block, runs on the probes' other side show curvature."""
    leads = [(box, x[box.block.inputs]) for box in boxes]

    def further() -> list[Call]:
        probes = [
            (box, start, point)
            for box, start in leads
            if box in fitted and box.block.metric is None
            for point in first_runs(box, start, box.sizes, box.lower < box.upper)
        ]
        mirrored = [(box, np.where(p == at, at, 2 * at - p)) for box, at, p in probes]
        return spare_calls([*((box, point) for box, _, point in probes), *mirrored])

    run_round(leads, further)
    run_side_by_side(leads, "value")
