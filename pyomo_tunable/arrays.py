"""The array types, and the few operations on them that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def largest(numbers: Array) -> float:
    """The largest magnitude; 0 for no numbers."""
    return float(np.abs(numbers).max(initial=0.0))


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value lies outside its interval."""
    return np.abs(values - np.clip(values, lower, upper))


def dense(matrix: Any) -> Any:
    """A sparse matrix as an array, and anything else as it is."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix
