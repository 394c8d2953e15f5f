"""Where a simulator may be run, and where it has failed."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.evaluation.edges import Edge, edges_between
from pyomo_tunable.evaluation.polyhedra import shortest
from pyomo_tunable.evaluation.resolution import is_round
from pyomo_tunable.record import Record

# A number can stand for a failure from the first size on. The second needs no other witness, and
# the third not even an earlier run.
SMALLEST_MARKER, HUGE, ABSURD = 999.0, 1e20, 1e30
# It exceeds all earlier values of its output by the first factor; at round inputs, by the second.
JUMP, LEAP = 100.0, 1e10
# An edge lapses after this many runs that work, and one for each input. Steps go this share into
# its gap.
EDGE_LIFE, INTO_GAP = 3, 0.4
# The multiples of the distance to the failures at which an edge is tested.
ACROSS = (1.5, 3.0, 6.0)


class Domain:
    """Where one block may be run: by the model's linear constraints, and by its own failures.

    Attributes:
        failed: The inputs of the runs that failed.
        equations: The normals of the linear equations that the runs keep, in rows.
        equation_numbers: Their places among the problem's constraints.
        limit_sides: 1 for an output that only has to be at most 0, -1 for at least 0, and else 0.
        is_clipped: Those of these outputs that have been seen to stop at 0.
    """

    def __init__(self, output_names: Sequence[str]) -> None:
        self.failed: list[Array] = []
        self.equations = np.zeros((0, 0))
        self.equation_numbers: list[int] = []
        self.limit_sides = np.zeros(len(output_names))
        self.is_clipped = np.zeros(len(output_names), dtype=bool)
        self._names = output_names
        self._runs: Sequence[Record] = ()
        self._inequalities = np.zeros((0, 0)), np.zeros(0)
        self._edges: tuple[tuple[int, int], list[Edge]] = (0, 0), []
        self._runs_before_failure = self._first_failure = 0

    def confine(self, rows: Array, lower: Array, upper: Array) -> None:
        """Keeps later runs to ``lower <= rows @ x <= upper``, which include the inputs' bounds."""
        self.equations = rows[lower == upper]
        normals, limits = np.vstack([rows, -rows]), np.append(upper, -lower)
        is_limit = np.tile(lower < upper, 2) & np.isfinite(limits)
        self._inequalities = normals[is_limit], limits[is_limit]

    def nearest(self, center: Array, x: Array, sizes: Array) -> Array:
        """The point nearest to ``x`` that meets the linear constraints as ``center`` does."""
        normals, limits = self._inequalities
        if not (self.equations.size or normals.size):
            return x
        basis = np.eye(x.size)
        if self.equations.size:
            rows = self.equations * sizes
            basis = linalg.null_space(rows / np.linalg.norm(rows, axis=1)[:, None])
        step, rooms = basis.T @ ((x - center) / sizes), np.maximum(limits - normals @ center, 0.0)
        rows = normals * sizes @ basis
        lengths = np.linalg.norm(rows, axis=1)
        moves = lengths > 1e-12 * np.linalg.norm(normals * sizes, axis=1)
        rows, rooms = rows[moves] / lengths[moves, None], rooms[moves] / lengths[moves]
        back = shortest(-rows, rows @ step - rooms)
        if back is None or not (back.any() or self.equations.size):
            return x
        moved = basis @ (step + back)
        return center + sizes * moved * (np.abs(moved) > 1e-12 * largest(step))

    def limits(self, sizes: Array) -> list[tuple[Array, float]]:
        """Planes ``normal @ x <= limit`` that are worth keeping to, since runs beyond have failed.

        They lie in the gap that the runs leave, so each run narrows it. They lapse when runs have
        worked for a while, since the failures may have been chance.
        """
        since = len(self._runs) - self._runs_before_failure
        if not self.failed or since > EDGE_LIFE + sizes.size:
            return []
        if self._edges[0] != (counts := (len(self._runs), len(self.failed))):
            worked = [run.x for run in self._runs]
            self._edges = counts, edges_between(worked, self.failed[self._first_failure :], sizes)
        return [(e.normal, e.worked + INTO_GAP * (e.failed - e.worked)) for e in self._edges[1]]

    def beyond(self, x: Array, sizes: Array) -> list[Array]:
        """Points across the edges from ``x``, which should fail if those are real."""
        ways = [(e.normal * sizes**2, e.failed - e.normal @ x) for e in self._edges[1]]
        return [x + way * gap * multiple for way, gap in ways for multiple in ACROSS if gap > 0]

    def dismiss_edges(self) -> None:
        """Takes the failures so far for chance."""
        self._first_failure, self._edges = len(self.failed), ((0, 0), [])

    def screened(self, record: Record, runs: Sequence[Record]) -> Record:
        """Takes in a run after the successful ``runs``. A wild number makes it a failure."""
        self._runs = runs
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
            self._runs_before_failure = len(runs)
        return record


def _stand_for_failure(x: Array, value: Array, runs: Sequence[Record]) -> Mask:
    """The outputs such as 1e30 or -9999: out of all proportion, and too round to be computed."""
    sizes = np.abs(value)
    is_marker = sizes >= SMALLEST_MARKER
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
    is_uniform = value.size > 1 and (value == value[0]).all()
    if not is_uniform and (is_round(x) & np.all([run.x != x for run in runs], axis=0)).any():
        return is_marker & (sizes >= HUGE) & (sizes / LEAP > seen)
    return is_marker & (sizes / JUMP > seen)
