"""Runs several blocks' callbacks at once."""

from collections.abc import Sequence

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox


def run_side_by_side(runs: Sequence[tuple[BlackBox, Array]], kind: str) -> None:
    """Has the executor, if there is one, compute these values or Jacobians ahead of their use."""
    if len(runs) > 1 and (workers := runs[0][0].workers).executor is not None:
        for box, x in runs:
            if box.lacks(kind, x):
                box.before_paying(kind, x)
        workers.run(call for box, x in runs for call in box.calls(kind, [x]))
