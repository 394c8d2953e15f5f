"""Puts results that come with labels, such as dicts and pandas objects, in the block's order."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

NAMED_LABELS = 5


class Axis(NamedTuple):
    """The names along one axis of a result. ``noun`` is ``"output"`` or ``"input"``."""

    noun: str
    names: tuple[str, ...]


def by_position(returned: Any, axes: Sequence[Axis], source: str) -> Any:
    """``returned`` without labels and masks: each label in its place, and NaN where it is masked.

    An axis of length 1 may be missing. Whatever has neither labels nor a mask is passed on.
    """
    if isinstance(returned, np.ndarray):
        return _unmasked(returned) if np.ma.isMaskedArray(returned) else returned
    if hasattr(returned, "to_pandas"):
        returned = returned.to_pandas()
    if hasattr(returned, "columns") and hasattr(returned, "iloc"):
        return _from_table(returned, axes, source)
    if axes and hasattr(returned, "iloc"):
        axis = axes[-1] if len(axes[0].names) == 1 else axes[0]
        return returned.iloc[_index_order(returned.index, axis, source)]
    if axes and set(getattr(returned, "_fields", ())) == set(axes[0].names):
        returned = returned._asdict()
    if axes and isinstance(returned, Mapping):
        labels, entries = list(returned.keys()), list(returned.values())
        if len(axes[0].names) == 1 and tuple(map(str, labels)) != axes[0].names:
            axes = axes[-1:]
        entries = [entries[place] for place in _order(labels, axes[0], source)]
        return [np.squeeze(by_position(entry, axes[1:], source)) for entry in entries]
    if isinstance(returned, list | tuple) and not set(map(type, returned)) <= {float, np.float64}:
        return [by_position(entry, axes[1:], source) for entry in returned]
    return returned


def _unmasked(array: Any) -> Any:
    return np.where(np.ma.getmaskarray(array), np.nan, array.data)


def _from_table(table: Any, axes: Sequence[Axis], source: str) -> Any:
    if len(axes) == 2 and table.shape == tuple(len(axis.names) for axis in axes):
        rows = _index_order(table.index, axes[0], source)
        return table.iloc[rows, _index_order(table.columns, axes[1], source)]
    if len(axes) == 1 and table.shape[0] == 1:
        return by_position(table.iloc[0], axes, source)
    if len(axes) == 1 and table.shape[1] == 1:
        return by_position(table.iloc[:, 0], axes, source)
    return table


def _index_order(index: Any, axis: Axis, source: str) -> list[int]:
    """A pandas index that counts from 0 is the default one, and says nothing."""
    labels, counted = list(index), list(range(len(index)))
    return counted if labels == counted else _order(labels, axis, source)


def _order(labels: Sequence[Any], axis: Axis, source: str) -> list[int]:
    """For each of the axis's names, the position of its label."""
    texts = tuple(map(str, labels))
    if texts == axis.names:
        return list(range(len(texts)))
    places = places_of(axis)
    found = {places.get(text): position for position, text in enumerate(texts)}
    if unknown := [text for text in texts if text not in places]:
        fault = f"the label {listed(unknown)}, which names no {axis.noun}"
    elif missing := [name for place, name in enumerate(axis.names) if place not in found]:
        fault = f"nothing for the {axis.noun} {listed(missing)}"
    elif len(found) < len(texts):
        fault = f"two labels for one {axis.noun}"
    else:
        return [found[place] for place in range(len(axis.names))]
    raise ValueError(f"{source} returned {fault}. The {axis.noun}s are {listed(axis.names)}.")


@lru_cache(maxsize=16)
def places_of(axis: Axis) -> dict[str, int]:
    """The place of each name. The input ``unit.x[a]`` is also ``x[a]`` and ``a``, if only it is."""
    places = {name: place for place, name in enumerate(axis.names)}
    if axis.noun != "input":
        return places
    short = [(form, place) for name, place in places.items() for form in _short_forms(name)]
    uses = Counter(form for form, _ in short)
    return {form: place for form, place in short if uses[form] == 1} | places


def _short_forms(name: str) -> set[str]:
    if not name.endswith("]"):
        return {name.rpartition(".")[2]}
    path, _, index = name[:-1].rpartition("[")
    return {f"{path.rpartition('.')[2]}[{index}]", index}


def listed(names: Sequence[str]) -> str:
    """The first of these names, for a message."""
    more = f" and {len(names) - NAMED_LABELS} more" if len(names) > NAMED_LABELS else ""
    return ", ".join(f"{name!r:.60}" for name in names[:NAMED_LABELS]) + more
