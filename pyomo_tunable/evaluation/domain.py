"""Where a simulator may be run, and where it has failed."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.evaluation.resolution import is_round
from pyomo_tunable.record import Record

# A number can stand for a failure from the first size on. The second needs no other witness, and
# the third not even an earlier run.
SUSPECT, HUGE, ABSURD = 999.0, 1e20, 1e30
# It exceeds all earlier values of its output by the first factor; at round inputs, by the second.
JUMP, LEAP = 100.0, 1e10


class Domain:
    """What one block's runs have shown of it. ``failed`` holds the inputs of those that failed."""

    def __init__(self, output_names: Sequence[str]) -> None:
        self.failed: list[Array] = []
        self._names = output_names

    def screened(self, record: Record, runs: Sequence[Record]) -> Record:
        """Takes in a run after the successful ``runs``. A wild number makes it a failure."""
        if record.failure is None:
            value = record.arrays["result"]
            for i in np.flatnonzero(_stand_for_failure(record.x, value, runs))[:1].tolist():
                failure = (
                    f"Block '{record.block}': value returned {value[i]:g} for '{self._names[i]}', "
                    "which is taken to stand for a failed run."
                )
                record = dataclasses.replace(record, arrays={}, failure=failure)
        if record.failure is not None:
            self.failed.append(record.x)
        return record


def _stand_for_failure(x: Array, value: Array, runs: Sequence[Record]) -> Mask:
    """The outputs such as 1e30 or -9999: out of all proportion, and too round to be computed."""
    sizes = np.abs(value)
    is_marker = sizes >= SUSPECT
    if is_marker.any():
        powers = 10.0 ** np.round(np.log10(np.maximum(sizes, 1.0)).clip(max=308))
        is_marker &= (
            (np.abs(sizes - powers) <= 1e-15 * powers)
            | (sizes == powers - 1)
            | (sizes >= HUGE) & is_round(sizes, digits=3)
            | (sizes == np.finfo(np.float32).max)
            | (sizes == np.finfo(float).max)
        )
    if not is_marker.any():
        return is_marker
    if not runs:
        return is_marker & (sizes >= ABSURD) & (sizes**0.25 > largest(x))
    seen = np.max([np.abs(run.arrays["result"]) for run in runs], axis=0)
    # An exact function of round numbers, such as the bounds, is round too.
    if (is_round(x) & np.all([run.x != x for run in runs], axis=0)).any():
        return is_marker & (sizes >= HUGE) & (sizes / LEAP > seen)
    return is_marker & (sizes / JUMP > seen)
