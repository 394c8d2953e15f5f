"""A block's true runs, as a table."""

import math
import os
from collections.abc import Sequence
from typing import Any

from pyomo_tunable.problem import Block, Run
from pyomo_tunable.report import export
from pyomo_tunable.report.text import counted


def output_title(name: str) -> str:
    """The title of an output's column where an input has the same name."""
    return f"outputs[{name}]"


class Runs:
    """Every true run of one block, a row for each. A block takes it as ``runs=``."""

    def __init__(self, block: Block, runs: Sequence[Run]) -> None:
        self._inputs, self._outputs = list(block.input_names), list(block.output_names)
        self._runs = runs

    def __len__(self) -> int:
        return len(self._runs)

    def columns(self) -> dict[str, list[Any]]:
        """The inputs and outputs by name, and under ``failure`` why a run has NaN for outputs."""
        runs = self._runs
        table: dict[str, list[Any]] = {
            name: [float(run.x[i]) for run in runs] for i, name in enumerate(self._inputs)
        }
        for i, name in enumerate(self._outputs):
            cells = [math.nan if run.outputs is None else float(run.outputs[i]) for run in runs]
            table[output_title(name) if name in table else name] = cells
        title = "failure"
        while title in table:
            title += "_"
        return table | {title: [run.failure for run in runs]}

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The columns as CSV text, which is also written to ``path`` if that is given."""
        return export.to_csv(self.columns(), path)

    def to_dataframe(self) -> Any:
        """The columns as a pandas ``DataFrame``."""
        return export.to_dataframe(self.columns())

    def __repr__(self) -> str:
        failed = sum(run.outputs is None for run in self._runs)
        return f"<Table of {counted(len(self), 'run')}, {failed} without a result>"
