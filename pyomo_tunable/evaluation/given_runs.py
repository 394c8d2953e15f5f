"""Takes in the runs that the user made elsewhere, once the simulator has confirmed one of them."""

from collections.abc import Sequence

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.domain import Domain
from pyomo_tunable.evaluation.resolution import is_round
from pyomo_tunable.record import NO_KEY, Record

# A row is exact if it is off by the first share of how the outputs vary, and close by the second.
EXACT, CLOSE = 1e-12, 1e-3
# Noise explains a row that is off by this multiple of what two of the simulator's own runs differ.
NOISE_MULTIPLE = 30.0
# The distance between those two, relative to the inputs' sizes.
NUDGE = 1e-9
# The rows that are tried, until the simulator does not fail at one.
TRIED_ROWS = 3


def usable_runs(box: BlackBox) -> list[Record]:
    """The given rows that are complete and within the bounds, each once."""
    if box.block.runs is None or box.block.value is None:
        return []
    inputs, outputs = box.block.runs
    is_usable = np.isfinite(np.hstack([inputs, outputs])).all(axis=1)
    is_usable &= ((box.lower <= inputs) & (inputs <= box.upper)).all(axis=1)
    rows = np.flatnonzero(is_usable)
    rows = rows[np.sort(np.unique(inputs[rows], axis=0, return_index=True)[1])]
    # A number that stands for a failure shows only beside sound ones, so those come first.
    domain, sound = Domain(box.block.output_names), dict[int, Record]()
    for row in sorted(rows.tolist(), key=lambda row: np.abs(outputs[row]).max()):
        run = Record(box.block.name, "value", inputs[row], NO_KEY, {"result": outputs[row]})
        if domain.screened(run, list(sound.values())).failure is None:
            sound[row] = run
    return [sound[row] for row in sorted(sound)]


def take_in(box: BlackBox, runs: Sequence[Record]) -> bool:
    """Runs the first of ``runs`` again. Unless it is contradicted, all become the solve's data."""
    for tested in runs[:TRIED_ROWS]:
        if (found := box.values([tested.x])[0]) is not None:
            break
    else:
        return _reject(box, f"it fails at each of the {len(runs[:TRIED_ROWS])} rows tried")
    table, claimed = np.array([run.arrays["result"] for run in runs]), tested.arrays["result"]
    spread = np.median(np.abs(table - claimed), axis=0)
    spread = np.where(spread > 0, spread, np.maximum(np.abs(claimed), np.abs(found)) + 1e-300)
    miss = np.abs(found - claimed)
    box.given = list(runs)
    if (miss <= EXACT * np.maximum(spread, np.abs(found))).all():
        for run in reversed(runs):
            if box.is_new(run.x):
                box.see(run)
        return True
    allowed = CLOSE * spread + _rounding(table)
    if (miss > allowed).any():
        allowed += NOISE_MULTIPLE * _noise(box, tested.x, found)
    if (miss > allowed).any():
        i = int(np.argmax(miss / allowed))
        return _reject(
            box,
            f"at the inputs {np.array2string(tested.x, precision=6, threshold=8)} it gives "
            f"{found[i]:.6g} for '{box.block.output_names[i]}', and the table {claimed[i]:.6g}",
        )
    # Within this distance of a run, a row's error would outweigh the curvature that it shows.
    radius = np.sqrt((miss / spread).max()) * np.ptp([run.x for run in runs], axis=0)
    box.memory.borrow(list(runs), lambda a, b: bool((np.abs(a - b) <= radius).all()))
    return True


def _rounding(table: Array) -> Array:
    """What each column may be off by, if its numbers and the inputs were printed to few digits."""
    digits = next((d for d in range(3, 12) if is_round(table.ravel(), digits=d).all()), np.inf)
    return 10.0 ** (1 - digits) * np.abs(table).max(axis=0)


def _noise(box: BlackBox, x: Array, value: Array) -> Array:
    towards_room = np.where(box.upper - x >= x - box.lower, 1.0, -1.0)
    (again,) = box.values([np.clip(x + NUDGE * box.sizes * towards_room, box.lower, box.upper)])
    return 0 * value if again is None else np.abs(again - value)


def _reject(box: BlackBox, evidence: str) -> bool:
    box.given = []
    box.ledger.warnings["runs", box.block.name] = (
        f"Block '{box.block.name}': the given runs contradict the simulator, and were not used: "
        f"{evidence}. Check their columns, their units, and the version that made them."
    )
    return False
