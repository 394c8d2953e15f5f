"""Pyomo variables as arrays of bounds and starting values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
    for variable in variables:
        if variable.fixed and variable.value is None:
            raise ValueError(f"Variable '{variable.name}' is fixed but has no value.")
    return as_limits([(v.value, v.value) if v.fixed else v.bounds for v in variables])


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
