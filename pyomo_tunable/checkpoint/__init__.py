"""The file that receives a solve's expensive results, and from which a later solve resumes."""

import dataclasses
import os
from functools import partial
from pathlib import Path
from typing import Any, Self

from pyomo_tunable.checkpoint.catalogue import Catalogue, describe, first_entry, later_entry
from pyomo_tunable.checkpoint.container import Container
from pyomo_tunable.checkpoint.entries import as_entry, as_record, with_lineage
from pyomo_tunable.checkpoint.outages import end_entry, without_outages
from pyomo_tunable.problem import Problem
from pyomo_tunable.record import OnDisk, Record

# Larger results, other than values, stay in the file until they are used.
RESIDENT_BYTES = 4096


class Checkpoint:
    """Opens or creates the file and holds it until the exit. Every fault is a CheckpointError.

    An entry either introduces blocks, as the first does, or is a ``Record``. ``warnings`` names the
    blocks whose stored results may come from another version of their simulator.
    """

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        model = describe(problem.blocks)
        self._container = Container(path, first=first_entry(model))
        try:
            catalogue, records = self._read()
            if reason := catalogue.conflict(model):
                raise self._container.error(
                    f"belongs to another model: {reason}. Choose another path, or delete the file."
                )
            if new := {n: b for n, b in model["blocks"].items() if n not in catalogue.blocks}:
                self._container.append(later_entry(model | {"blocks": new}))
            standing, is_outage = without_outages(records)
            if is_outage:
                self.append(end := end_entry(records[-1], retry=True))
                standing, _ = without_outages([*records, end])
        except BaseException:
            self._container.close()
            raise
        self._records = [record for record in standing if record.block in model["blocks"]]
        self._last_failure = next((r for r in standing if r.failure is not None), None)
        self._has_grown = False
        self.warnings = [
            f"Block '{name}': the code or the constants of its {kind} function have changed since "
            f"checkpoint '{os.fspath(path)}' was made. If that changes its results, the stored "
            "ones are stale and so is this answer: delete the file and solve again."
            for name, kind in dict.fromkeys((record.block, record.kind) for record in self._records)
            if catalogue.is_edited(name, kind, model)
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._container.close()

    def records(self) -> list[Record]:
        """What the file held of the problem's blocks when it was opened, oldest first."""
        return self._records

    def append(self, record: Record) -> None:
        """Returns once ``record`` is on disk."""
        self._container.append(as_entry(record))
        self._has_grown = True
        if record.failure is not None:
            self._last_failure = record

    def end(self, retry: bool) -> None:
        """Notes that a solve has ended, and whether the next should try its last failures again."""
        if self._last_failure is not None and (retry or self._has_grown):
            self.append(end_entry(self._last_failure, retry))

    def _read(self) -> tuple[Catalogue, list[Record]]:
        catalogue, records = Catalogue(), []
        for number, entry in enumerate(self._container.read()):
            try:
                if number == 0 or entry.header["kind"] == "blocks":
                    catalogue.add(entry.header)
                else:
                    shape = catalogue.shape(entry.header["block"])
                    record = as_record(entry, shape)
                    size = sum(array.nbytes for array in entry.arrays[2:])
                    if record.kind != "value" and size > RESIDENT_BYTES:
                        arrays = OnDisk(partial(self._arrays, number, shape))
                        record = dataclasses.replace(record, arrays=arrays)
                    records.append(record)
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                raise self._container.damaged(f"entry {number} is malformed") from error
        return catalogue, with_lineage(records)

    def _arrays(self, number: int, shape: tuple[int, int]) -> Any:
        return as_record(self._container.read_again(number), shape).arrays


def require_unused(path: str | os.PathLike[str]) -> None:
    """Raises ``CheckpointError`` if another run holds the file, or if it is no checkpoint."""
    file = Path(path).expanduser()
    if file.is_file() and file.stat().st_size:
        Container(path, first=first_entry(describe([]))).close()
