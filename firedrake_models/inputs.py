"""The Pyomo variables of a simulator's inputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sized
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from firedrake_models.problem import Array


def new_variables(values: Array, keywords: Mapping[str, Any]) -> pyo.Var:
    """A ``Var`` indexed from 0, at ``values`` unless the keywords say otherwise."""
    bounds = keywords.get("bounds")
    if isinstance(bounds, tuple | list) and all(isinstance(b, Real | None) for b in bounds):
        values = np.clip(values, *bounds)  # Pyomo would warn of each entry that is outside
    # Pyomo builds a variable from a rule in a third of the time that a dictionary takes.
    start = {"initialize": partial(_entry, values.tolist())}
    return pyo.Var(pyo.RangeSet(0, len(values) - 1), **(start | dict(keywords)))


def check_count(inputs: Any, count: int) -> None:
    """Refuses another number of inputs than ``count``, if they can be counted beforehand."""
    if isinstance(inputs, Sized) and (given := _count(inputs)) != count:
        raise ValueError(f"The problem has {count} controls, but {given} inputs were given.")


def values_of(inputs: Any, count: int) -> Array:
    """The values of ``count`` variables or numbers, in the order that a block takes them."""
    values = np.array(list(_values(inputs)), dtype=float)
    check_count(values, count)
    if not np.isfinite(values).all():
        raise ValueError(f"Input {np.flatnonzero(~np.isfinite(values))[0]} has no finite value.")
    return values


def _entry(values: list[float], _: Any, index: int) -> float:
    return values[index]


def _count(inputs: Any) -> int:
    if isinstance(inputs, list | tuple):
        return sum(map(_count, inputs))
    return len(inputs) if isinstance(inputs, Sized) else 1


def _values(inputs: Any) -> Iterator[Any]:
    if isinstance(inputs, pyo.Var):
        yield from (variable.value for variable in inputs.values())
    elif hasattr(inputs, "is_variable_type"):
        yield inputs.value
    elif hasattr(inputs, "__iter__") and not isinstance(inputs, str):
        yield from (value for item in inputs for value in _values(item))
    else:
        yield inputs
