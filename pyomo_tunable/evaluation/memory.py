"""The expensive results known to a solve: its own, and those of its checkpoint."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import CheckpointError
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.neighbours import Neighbours
from pyomo_tunable.record import Record
from pyomo_tunable.result import Status, Stop

# Values are kept for the whole solve. Derivatives can be large, so only the latest are.
KEPT_DERIVATIVES = {"jacobian": 32, "hessian": 2}
# A stored point replaces a new one that is closer to it than this share of the step.
REPLAY_SLACK = 1e-3


class Journal(Protocol):
    """Where results go to outlive the process."""

    def append(self, record: Record) -> None:
        """Returns once ``record`` is on disk."""


def address(*arrays: Array) -> bytes:
    """What a call with these arguments is filed under."""
    return hashlib.blake2b((np.concatenate(arrays) + 0.0).tobytes(), digest_size=16).digest()


class Memory:
    """One block's results, by kind and arguments."""

    def __init__(self, ledger: Ledger, stored: Iterable[Record], journal: Journal | None) -> None:
        self._ledger = ledger
        self._journal = journal
        self._known: dict[str, dict[bytes, Record]] = {"value": {}, "jacobian": {}, "hessian": {}}
        self._stored = {(record.kind, address(record.x, record.key)): record for record in stored}
        self._places = {name: place for place, name in enumerate(self._stored)}
        # A block that never got beyond its first point may have been mended, so it is tried again.
        if len({record.x.tobytes() for record in self._stored.values()}) == 1:
            self._stored = {key: r for key, r in self._stored.items() if r.failure is None}
        self._arrived: dict[tuple[str, bytes], Record] = {}
        self._runs: dict[bytes, Record] = {}
        self._listed_runs: list[Record] = []
        self._stored_runs = [
            r for r in self._stored.values() if r.kind == "value" and r.failure is None
        ]
        self._unused = Counter(address(record.x) for record in self._stored.values())
        self._points = list({address(r.x): r.x for r in self._stored.values()}.items())
        self._neighbours = (
            Neighbours(np.array([x for _, x in self._points])) if self._points else None
        )
        self._last_restored = b""

    def runs(self) -> Sequence[Record]:
        """The successful simulations that this solve has met or taken over, in that order."""
        return self._listed_runs

    @property
    def is_retracing(self) -> bool:
        """Whether the checkpoint's last simulation is still ahead of this solve."""
        return bool(self._stored_runs) and address(self._stored_runs[-1].x) not in self._runs

    @property
    def has_restored(self) -> bool:
        """Whether this solve has used any entry of the checkpoint."""
        return bool(self._last_restored)

    def take_over(self) -> list[Array]:
        """Makes all stored simulations ``runs``. Returns their points, the iterates' if known."""
        for record in self._stored_runs:
            self._list(record)
        differentiated = [
            record.x
            for record in self._stored.values()
            if record.kind == "jacobian" and record.failure is None
        ]
        return [x for x in differentiated if address(x) in self._runs] or [
            r.x for r in self._stored_runs[-1:]
        ]

    def _list(self, record: Record) -> None:
        if (name := address(record.x)) not in self._runs:
            self._runs[name] = record
            self._listed_runs.append(record)

    def known(self, kind: str, x: Array, key: Array) -> Record | None:
        """A result that this solve has already seen."""
        return self._known[kind].get(address(x, key))

    def holds(self, kind: str, x: Array, key: Array) -> bool:
        """Whether this result is paid for: seen, stored, or arrived and not yet used."""
        name = address(x, key)
        return (
            name in self._known[kind]
            or (kind, name) in self._arrived
            or (kind, name) in self._stored
        )

    def arrive(self, record: Record) -> None:
        """Sets a new result aside, so that the order of arrivals changes no decision."""
        self._arrived[record.kind, address(record.x, record.key)] = record

    def take_arrived(self, kind: str, x: Array, key: Array) -> Record | None:
        """A result that was set aside."""
        return self._arrived.pop((kind, address(x, key)), None)

    def is_stored(self, kind: str, x: Array, key: Array) -> bool:
        """Whether the checkpoint holds this result and the solve has yet to use it."""
        return (kind, address(x, key)) in self._stored

    def is_stored_before(self, kind: str, key: Array, later: Record) -> bool:
        """Whether ``is_stored`` holds at the point of ``later``, for an earlier entry than that."""
        return self.is_stored(kind, later.x, key) and (
            self._places[kind, address(later.x, key)]
            < self._places[later.kind, address(later.x, later.key)]
        )

    def restore(self, kind: str, x: Array, key: Array) -> Record:
        """Takes a result from the checkpoint."""
        self._last_restored = address(x)
        self._unused[self._last_restored] -= 1
        return self._stored.pop((kind, address(x, key)))

    def keep(self, record: Record) -> None:
        """Makes a result known to this solve."""
        known, name = self._known[record.kind], address(record.x, record.key)
        if record.kind == "value" and record.failure is None:
            self._list(record)
        known[name] = record
        if len(known) > KEPT_DERIVATIVES.get(record.kind, np.inf):
            del known[next(iter(known))]

    def write(self, record: Record) -> None:
        """Puts a result in the checkpoint, if there is one."""
        if self._ledger.settings.checkpoint is None:
            return

        def append() -> None:
            if self._journal is not None:  # it is rank 0's
                self._journal.append(record)

        try:
            self._ledger.together(append)
        except CheckpointError as error:
            raise Stop(Status.CHECKPOINT_FAILED, str(error)) from error

    def nearest_stored(self, origin: Array, x: Array) -> Array:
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
            if self._unused[name] > 0 or name == self._last_restored:
                return point
        return x
