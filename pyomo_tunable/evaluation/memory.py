"""The expensive results known to a solve: its own, and those of its checkpoint."""

import hashlib
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import CheckpointError
from pyomo_tunable.evaluation.ledger import Ledger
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


def _address(x: Array, key: Array) -> bytes:
    return hashlib.blake2b((np.concatenate([x, key]) + 0.0).tobytes(), digest_size=16).digest()


class Memory:
    """One block's results, by kind and arguments."""

    def __init__(self, ledger: Ledger, stored: Iterable[Record], journal: Journal | None) -> None:
        self._ledger = ledger
        self._journal = journal
        self._known: dict[str, dict[bytes, Record]] = {"value": {}, "jacobian": {}, "hessian": {}}
        self._stored = {(record.kind, _address(record.x, record.key)): record for record in stored}
        self._places = {address: place for place, address in enumerate(self._stored)}
        self._last_restored: list[Array] = []
        # A block that never got beyond its first point may have been mended, so it is tried again.
        if len({record.x.tobytes() for record in self._stored.values()}) == 1:
            self._stored = {key: r for key, r in self._stored.items() if r.failure is None}

    def known(self, kind: str, x: Array, key: Array) -> Record | None:
        """A result that this solve has already seen."""
        return self._known[kind].get(_address(x, key))

    def is_stored(self, kind: str, x: Array, key: Array) -> bool:
        """Whether the checkpoint holds this result and the solve has yet to use it."""
        return (kind, _address(x, key)) in self._stored

    def is_stored_before(self, kind: str, key: Array, later: Record) -> bool:
        """Whether ``is_stored`` holds at the point of ``later``, for an earlier entry than that."""
        return self.is_stored(kind, later.x, key) and (
            self._places[kind, _address(later.x, key)]
            < self._places[later.kind, _address(later.x, later.key)]
        )

    def restore(self, kind: str, x: Array, key: Array) -> Record:
        """Takes a result from the checkpoint."""
        self._last_restored = [x.copy()]
        return self._stored.pop((kind, _address(x, key)))

    def keep(self, record: Record) -> None:
        """Makes a result known to this solve."""
        known = self._known[record.kind]
        known[_address(record.x, record.key)] = record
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
        points = [*self._last_restored, *(record.x for record in self._stored.values())]
        if not points:
            return x
        nearest = min(points, key=lambda y: np.abs(y - x).max())
        close = np.abs(nearest - x).max() <= REPLAY_SLACK * np.abs(x - origin).max()
        return nearest if close else x
