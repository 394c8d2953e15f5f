"""Checks the arguments of the ready-made surrogates, before anything is run."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array


def require_functions(owner: str, usage: str, needed: Any, *optional: Any) -> None:
    """Refuses what cannot be called."""
    if not callable(needed) or not all(given is None or callable(given) for given in optional):
        raise TypeError(f"{owner} takes {usage}.")


def listed(owner: str, name: str, given: Any) -> list[Any]:
    """The entries of a sequence that is not empty; of a DataFrame, its rows."""
    if hasattr(given, "iterrows"):
        given = (row for _, row in given.iterrows())
    if isinstance(given, str | bytes | Mapping | Set) or not isinstance(given, Iterable):
        raise TypeError(f"{owner}: {name} must be a list, not {given!r:.60}.")
    if not (entries := list(given)):
        raise ValueError(f"{owner}: {name} is empty.")
    return entries


def numbers(owner: str, name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """Finite numbers of this shape, none of them negative."""
    try:
        found = np.array(given, dtype=float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if found.shape != shape or not (np.isfinite(found) & (found >= 0)).all():
        wanted = f"{shape[0]} finite numbers" if shape else "a finite number"
        raise ValueError(f"{owner}: {name} must be {wanted}, 0 or more, not {given!r:.60}.")
    return found
