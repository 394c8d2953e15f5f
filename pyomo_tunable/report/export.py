"""Hands a table, given as named columns, to other programs."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo_tunable.report.text import inert

Columns = Mapping[str, Sequence[Any]]


def to_csv(columns: Columns, path: str | os.PathLike[str] | None) -> str:
    """The table as CSV, with every digit. With ``path``, it is also written there in UTF-8."""
    buffer = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(buffer, lineterminator="\n").writerows(map(inert, row) for row in rows)
    if path is not None:
        Path(path).write_text(buffer.getvalue(), encoding="utf-8")
    return buffer.getvalue()


def to_dataframe(columns: Columns) -> Any:
    """The table as a pandas ``DataFrame``, which is as safe to export as our own CSV."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_dataframe needs pandas: pip install pandas") from error
    return pandas.DataFrame(
        {inert(name): [inert(cell) for cell in cells] for name, cells in columns.items()}
    )
