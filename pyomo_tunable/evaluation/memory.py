"""The expensive results known to a solve: its own, and those of its checkpoint.

A result that is paid for is *seen* only once the solve asks for it. So a solve's decisions depend
neither on what its checkpoint holds nor on the order in which workers finish.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import CheckpointError
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.stored import Stored
from pyomo_tunable.record import NO_KEY, OnDisk, Record, address
from pyomo_tunable.result import Status, Stop

# Values are kept for the whole solve. Derivatives can be large, so only the latest are.
KEPT_DERIVATIVES = {"jacobian": 32, "hessian": 2}
# Of large Jacobians fewer are kept: as many as have this number of entries, or the least count.
KEPT_ENTRIES, LEAST_KEPT = 500_000, 4


class Journal(Protocol):
    """Where results go to outlive the process."""

    def append(self, record: Record) -> None:
        """Returns once ``record`` is on disk."""

    def end(self, retry: bool) -> None:
        """Notes that a solve has ended, and whether the next should try its last failures again."""


class Memory:
    """One block's results, by kind and arguments."""

    def __init__(self, ledger: Ledger, stored: Iterable[Record], journal: Journal | None) -> None:
        self.stored = Stored(stored)
        self._ledger = ledger
        self._journal = journal
        self._known: dict[str, dict[bytes, Record]] = {"value": {}, "jacobian": {}, "hessian": {}}
        self._arrived: dict[str, dict[bytes, Record]] = {kind: {} for kind in self._known}
        self._runs: list[Record] = []
        self._withheld: set[bytes] = set()
        self._borrowed: list[Record] = []
        self._are_near: Callable[[Array, Array], bool] = np.array_equal
        self._path = hashlib.blake2b(digest_size=6)

    def runs(self) -> Sequence[Record]:
        """The successful simulations that this solve has seen, in that order."""
        return self._borrowed + self._runs if self._borrowed else self._runs

    def all_runs(self) -> list[Record]:
        """Every simulation, failed or not, whether or not the solve has seen it."""
        groups = self.stored.runs, self._known["value"].values(), self._arrived["value"].values()
        return list({record.name: record for group in groups for record in group}.values())

    def unseen_runs(self) -> list[Record]:
        """The simulations that are paid for, and that the solve has yet to see."""
        return [*self.stored.left("value"), *self._arrived["value"].values()]

    def withhold(self, points: Iterable[Array]) -> None:
        """Keeps the runs at these points out of ``runs``, as they show noise and nothing else."""
        self._withheld.update(address(x) for x in points)

    def borrow(self, runs: list[Record], are_near: Callable[[Array, Array], bool]) -> None:
        """Lists inexact runs among the solve's own, each until one of those is near it."""
        self._are_near = are_near
        self._borrowed = [r for r in runs if not any(are_near(r.x, own.x) for own in self._runs)]

    @property
    def has_restored(self) -> bool:
        """Whether this solve has used any entry of the checkpoint."""
        return self.stored.is_used

    def known(self, kind: str, x: Array, key: Array) -> Record | None:
        """A result that this solve has already seen."""
        return self._known[kind].get(address(x, key))

    def holds(self, kind: str, x: Array, key: Array = NO_KEY) -> bool:
        """Whether this result is paid for: seen, stored, or arrived."""
        name = address(x, key)
        return (
            name in self._known[kind]
            or name in self._arrived[kind]
            or self.stored.has(kind, x, key)
        )

    def arrive(self, record: Record) -> None:
        """Sets a new result aside, until it is asked for."""
        _file(self._arrived[record.kind], record)

    def take_arrived(self, kind: str, x: Array, key: Array) -> Record | None:
        """A result that was set aside."""
        return self._arrived[kind].pop(address(x, key), None)

    def is_stored(self, kind: str, x: Array, key: Array) -> bool:
        """Whether the checkpoint holds this result and the solve has yet to use it."""
        return self.stored.has(kind, x, key)

    def restore(self, kind: str, x: Array, key: Array) -> Record:
        """Takes a result from the checkpoint."""
        record = self.stored.take(kind, x, key)
        if not isinstance(record.arrays, OnDisk):
            return record
        arrays = self._ledger.from_root(self._on_file(record.arrays.read))
        return dataclasses.replace(record, arrays=arrays)

    def keep(self, record: Record) -> None:
        """Makes a result seen."""
        if record.kind == "value" and record.name[1] not in self._known["value"]:
            self._path.update(record.name[1])
            if record.failure is None and record.name[1] not in self._withheld:
                self._runs.append(record)
                self._borrowed = [r for r in self._borrowed if not self._are_near(r.x, record.x)]
        _file(self._known[record.kind], record)

    def write(self, record: Record) -> None:
        """Puts a result in the checkpoint, if there is one."""
        if self._ledger.settings.checkpoint is not None:
            self._on_file(lambda: self._journal.append(record) if self._journal else None)

    def end(self, retry: bool) -> None:
        """Tells the checkpoint whether the next solve should try the last failures again."""
        if self._ledger.settings.checkpoint is not None:
            self._on_file(lambda: self._journal.end(retry) if self._journal else None)

    @property
    def place(self) -> Array:
        """A digest of the runs seen so far: the key of an entry that belongs to this moment."""
        return np.array([int.from_bytes(self._path.digest())], dtype=float)

    def nearest_stored(self, origin: Array, x: Array) -> Array:
        """In a resumed solve, the stored point that the step from ``origin`` to ``x`` means."""
        return self.stored.nearest(origin, x)

    def _on_file(self, action: Callable[[], Any]) -> Any:
        """Runs ``action`` on rank 0, which has the file."""
        try:
            return self._ledger.together(lambda: action() if self._ledger.is_root else None)
        except CheckpointError as error:
            raise Stop(Status.CHECKPOINT_FAILED, str(error)) from error


def _file(records: dict[bytes, Record], record: Record) -> None:
    records[record.name[1]] = record
    if record.kind == "value":
        return
    entries = record.x.size + getattr(record.arrays.get("result"), "size", 0)
    while len(records) > min(
        KEPT_DERIVATIVES[record.kind], max(KEPT_ENTRIES // entries, LEAST_KEPT)
    ):
        del records[next(iter(records))]
