"""Pyomo variables as arrays of bounds and starting values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.component_namer import index_repr

from pyomo_tunable.arrays import Array

# How far a start is moved off a bound, as a share of the bound or the range. IPOPT's default.
BOUND_PUSH = 1e-2


def as_limits(pairs: Sequence[tuple[Any, Any]]) -> tuple[Array, Array]:
    """Lower and upper limits from pairs in which ``None`` means no limit."""
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def declared_bounds(variables: Sequence[Any]) -> tuple[Array, Array]:
    """The variables' bounds, with their domains. A fixed variable has its value as both."""
    pairs, resolved = [], {}
    for variable in variables:
        if variable.fixed:
            if variable.value is None:
                raise ValueError(f"Variable '{variable.name}' is fixed but has no value.")
            pairs.append((variable.value, variable.value))
            continue
        # Pyomo is slow to work out bounds, and most variables share theirs with many others.
        given = (id(variable.domain), id(variable._lb), id(variable._ub))
        if given not in resolved:
            resolved[given] = variable.bounds
        pairs.append(resolved[given])
    return as_limits(pairs)


def names_of(components: Sequence[Any]) -> list[str]:
    """The ``name`` of each, at a fraction of the cost of asking each for it."""
    names, stems = [], {}
    for data in components:
        component = data._component and data._component()
        if component is data or component is None:
            names.append(data.name)
            continue
        if id(component) not in stems:
            stems[id(component)] = component.name
        stem, index = stems[id(component)], data._index
        if type(index) is int:
            names.append(f"{stem}[{index}]")
        elif type(index) is tuple and len(index) > 1 and set(map(type, index)) <= {int, float}:
            names.append(f"{stem}[{','.join(map(repr, index))}]")
        else:
            names.append(stem + index_repr(index))
    return names


def inside(x: Array, lower: Array, upper: Array) -> Array:
    """The nearest point that keeps a small distance from the bounds."""

    def margin(bound: Array) -> Array:
        finite = np.isfinite(bound)
        size = np.where(finite, np.maximum(1.0, np.abs(bound)), 0.0)
        return BOUND_PUSH * np.minimum(size, np.where(lower < upper, upper - lower, 0.0))

    return np.clip(x, lower + margin(lower), upper - margin(upper))


def starting_values(variables: Sequence[Any], lower: Array, upper: Array) -> Array:
    """The variables' values. One without starts at 0, or just inside the bound nearest to 0."""
    given = np.array([variable.value for variable in variables], dtype=float)
    return np.where(np.isfinite(given), given, inside(np.zeros(given.size), lower, upper))
