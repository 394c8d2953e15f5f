"""Infers sizes from derivatives: a variable is as large as it must be to matter in some row."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array

# A size reaches variables that are this many rows away from one whose size is known.
MAX_PASSES = 10


def largest_terms(slopes: Any, sizes: Array) -> Array:
    """For each row of the non-negative ``slopes``, the largest entry times its column's size."""
    if not sparse.issparse(slopes):
        return (slopes * sizes).max(axis=1, initial=0.0)
    slopes = slopes.tocsr()
    terms, filled = np.zeros(slopes.shape[0]), np.diff(slopes.indptr) > 0
    if filled.any():
        entries = slopes.data * sizes[slopes.indices]
        terms[filled] = np.maximum.reduceat(entries, slopes.indptr[:-1][filled])
    return terms


def reciprocal(numbers: Array, of_zero: float) -> Array:
    """1 / numbers."""
    with np.errstate(over="ignore"):
        return np.divide(1.0, numbers, out=np.full(numbers.shape, of_zero), where=numbers > 0)


def implied_sizes(slopes: Any, rows: Array) -> Array:
    """The least size at which each variable's term is as large as a row; else inf."""
    return reciprocal(largest_terms(slopes.T, reciprocal(rows, 0.0)), np.inf)


def equilibrate(slopes: Any, sizes: Array, rows: Array, widths: Array) -> Array:
    """The rows' sizes, at least ``rows``. Known ``sizes`` pass through them to the unknown, 0."""
    for _ in range(MAX_PASSES):
        rows = np.maximum(rows, largest_terms(slopes, sizes))
        if sizes.all():
            break
        implied = implied_sizes(slopes, rows)
        found = (sizes == 0) & np.isfinite(implied)
        if not found.any():
            break
        sizes = np.where(found, np.minimum(implied, widths), sizes)
    return rows
