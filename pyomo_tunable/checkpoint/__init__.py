"""The file that receives a solve's expensive results, and from which a later solve resumes."""

import os
from typing import Self

from pyomo_tunable.checkpoint.container import Container
from pyomo_tunable.checkpoint.entries import as_entry, as_record
from pyomo_tunable.checkpoint.fingerprint import describe, difference, edited_blocks
from pyomo_tunable.problem import Problem
from pyomo_tunable.record import Record


class Checkpoint:
    """Opens or creates the file and holds it until the exit. Every fault is a CheckpointError.

    The first entry describes the model, and each later one is a ``Record``. ``warnings`` names the
    blocks whose stored results may come from another version of their simulator.
    """

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        model = describe(problem)
        self._container = Container(path, first=model)
        try:
            stored_model, *entries = self._container.read()
            if reason := difference(stored_model, model):
                raise self._container.error(
                    f"belongs to another model: {reason}. Choose another path, or delete the file."
                )
        except BaseException:
            self._container.close()
            raise
        self._records = [as_record(entry) for entry in entries]
        self.warnings = [
            f"Block '{name}': the code or the constants of its value function have changed since "
            f"checkpoint '{os.fspath(path)}' was made. If that changes its results, the stored "
            "ones are stale and so is this answer: delete the file and solve again."
            for name in edited_blocks(stored_model, model)
            if any(record.block == name for record in self._records)
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._container.close()

    def records(self) -> list[Record]:
        """What the file held when it was opened, oldest first."""
        return self._records

    def append(self, record: Record) -> None:
        """Returns once ``record`` is on disk."""
        self._container.append(as_entry(record))
