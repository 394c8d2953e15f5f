"""What a checkpoint holds of one block, and how far a solve has retraced it."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.neighbours import Neighbours
from pyomo_tunable.record import Record, address

# A stored point replaces a new one that is closer to it than this share of the step.
REPLAY_SLACK = 1e-3


class Stored:
    """The entries that a solve has yet to use, and in ``runs`` all simulations, oldest first."""

    def __init__(self, records: Iterable[Record]) -> None:
        self._left = {record.name: record for record in records}
        # A block that never got beyond its first point may have been mended, so it is tried again.
        if len({record.x.tobytes() for record in self._left.values()}) == 1:
            self._left = {name: r for name, r in self._left.items() if r.failure is None}
        self._places = {name: place for place, name in enumerate(self._left)}
        self.runs = [record for record in self._left.values() if record.kind == "value"]
        milestones = [
            record
            for record in self._left.values()
            if record.kind == "arrivals"
            or (record.kind == "value" and record.failure is None and not record.is_spare)
        ]
        self.last = milestones[-1] if milestones else None
        self._unused = Counter(address(record.x) for record in self._left.values())
        self._points = list({address(r.x): r.x for r in self._left.values()}.items())
        self._neighbours = (
            Neighbours(np.array([x for _, x in self._points])) if self._points else None
        )
        self._last_taken = b""

    @property
    def is_ahead(self) -> bool:
        """Whether the solve has yet to reach the last entry that the stored one waited for."""
        return self.last is not None and self.last.name in self._left

    def give_up_retracing(self) -> None:
        """Takes in that the solve has left the stored path for good."""
        self.last = None

    @property
    def is_used(self) -> bool:
        """Whether the solve has taken any entry."""
        return bool(self._last_taken)

    def has(self, kind: str, x: Array, key: Array) -> bool:
        """Whether this result is there, and has yet to be used."""
        return bool(self._left) and (kind, address(x, key)) in self._left

    def has_before(self, kind: str, key: Array, later: Record) -> bool:
        """Whether ``has`` holds at the point of ``later``, for an earlier entry than that."""
        return self.has(kind, later.x, key) and (
            self._places[kind, address(later.x, key)] < self._places[later.name]
        )

    def take(self, kind: str, x: Array, key: Array) -> Record:
        """Uses an entry."""
        self._last_taken = address(x)
        self._unused[self._last_taken] -= 1
        return self._left.pop((kind, address(x, key)))

    def left(self, kind: str) -> list[Record]:
        """The entries of a kind that have yet to be used."""
        return [record for record in self._left.values() if record.kind == kind]

    def nearest(self, origin: Array, x: Array) -> Array:
        """The stored point that the step from ``origin`` to ``x`` means, or else ``x``.

        A resumed solve retraces its steps, but not to the last bit if it runs on another processor
        or with a restored surrogate. This puts it back on the points that it has paid for. One
        step can come here twice, for a test and then for a build, so the last one taken counts too.
        """
        if self._neighbours is None:
            return x
        radius = REPLAY_SLACK * self._neighbours.distance(x, origin)
        for number in self._neighbours.within(x, radius):
            name, point = self._points[number]
            if self._unused[name] > 0 or name == self._last_taken or name == address(x):
                return point
        return x
