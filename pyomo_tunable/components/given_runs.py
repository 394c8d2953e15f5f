"""Reads a block's ``runs=``: two arrays, two tables by name, or one table with all columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.labels import Axis, listed, places_of
from pyomo_tunable.problem import Block
from pyomo_tunable.report.runs import Runs, output_title
from pyomo_tunable.report.text import inert

FORMS = (
    "(inputs, outputs), as two arrays with a row for each run or as two DataFrames, "
    "or a table from results.solver.runs"
)


def read_runs(given: Any, block: Block) -> tuple[Array, Array]:
    """The inputs and the outputs, with a row for each run and NaN for an empty cell."""
    where = f"Block '{block.name}': runs"
    axes = Axis("input", tuple(block.input_names)), Axis("output", tuple(block.output_names))
    if is_by_block(given):
        if block.name not in given:
            raise ValueError(f"{where} has only the blocks {listed(list(given))}.")
        given = given[block.name]
    if isinstance(given, Runs):
        given = given.columns()
    if _has_names(given):
        given = given, given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{where} must be {FORMS}, not {given!r:.60}.")
    inputs, outputs = (_matrix(part, axis, where) for part, axis in zip(given, axes, strict=True))
    if len(inputs) != len(outputs):
        raise ValueError(f"{where} has {len(inputs)} rows of inputs and {len(outputs)} of outputs.")
    if all(hasattr(part, "iloc") for part in given):
        outputs = outputs[_matching_rows(*(part.index for part in given))]
    return inputs, outputs


def is_by_block(given: Any) -> bool:
    """Whether this is the whole of ``results.solver.runs``."""
    return (
        isinstance(given, Mapping)
        and len(given) > 0
        and all(isinstance(name, str) and isinstance(runs, Runs) for name, runs in given.items())
    )


def _has_names(table: Any) -> bool:
    return isinstance(table, Mapping) or (hasattr(table, "iloc") and hasattr(table, "columns"))


def _matrix(part: Any, axis: Axis, where: str) -> Array:
    wanted = len(axis.names)
    if _has_names(part) and not _is_numbered(part, axis):
        labels = _labels(list(part.keys()), axis, where)
        columns = [_numbers(part[label], f"{where}: the column {label!r:.60}") for label in labels]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise ValueError(f"{where}: the columns of the {axis.noun}s differ in length.")
        return np.column_stack(columns)
    matrix = _numbers(part, f"{where}: the table of {axis.noun}s")
    if matrix.ndim == 1 and (wanted == 1 or not matrix.size):
        matrix = matrix.reshape(-1, wanted)
    if matrix.shape[1:] != (wanted,):
        raise ValueError(
            f"{where} has {axis.noun}s of shape {matrix.shape}. A row for each run is wanted, "
            f"with the {wanted} columns {listed(axis.names)}."
        )
    return matrix


def _is_numbered(table: Any, axis: Axis) -> bool:
    """A DataFrame's columns that count from 0 are the default ones, and say nothing."""
    return hasattr(table, "iloc") and list(table.columns) == list(range(len(axis.names)))


def _labels(labels: Sequence[Any], axis: Axis, where: str) -> list[Any]:
    """For each name, the label of its column: the closest in spelling. Others are passed over."""
    spellings = [
        {output_title(name): place for place, name in enumerate(axis.names)}
        if axis.noun == "output"
        else {},
        {name: place for place, name in enumerate(axis.names)},
        {inert(name): place for place, name in enumerate(axis.names)},
        places_of(axis),
    ]
    found: dict[int, Any] = {}
    for places in spellings:
        new = [(places.get(str(label).strip(" \ufeff")), label) for label in labels]
        for place, label in [pair for pair in new if pair[0] is not None and pair[0] not in found]:
            if place in found:
                raise ValueError(f"{where} has two columns for the {axis.noun} {label!r:.60}.")
            found[place] = label  # type: ignore[index]
    if missing := [name for place, name in enumerate(axis.names) if place not in found]:
        raise ValueError(
            f"{where} has no column for the {axis.noun} {listed(missing)}. "
            f"Its columns are {listed([str(label) for label in labels])}."
        )
    return [found[place] for place in range(len(axis.names))]


def _numbers(cells: Any, what: str) -> Array:
    try:
        if hasattr(cells, "iloc"):
            cells = cells.astype(object).where(cells.notna(), np.nan)
        return np.ma.filled(np.ma.array(cells, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers: {error!s:.100}.") from None


def _matching_rows(first: Any, second: Any) -> Any:
    """Two tables with the same row labels in another order are joined by them."""
    if first.is_unique and set(first) == set(second):
        return second.get_indexer(first)
    return slice(None)
