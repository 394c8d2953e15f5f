"""Turns what callbacks return into private float arrays of the right shape."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError


def _floats(returned: Any, source: str) -> Array:
    returned = dense(returned)
    try:
        if returned is not None and not np.iscomplexobj(returned):
            return np.array(returned, dtype=float, order="C")
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{source} returned {returned!r:.60}; an array of real numbers is wanted.")


def _finite(numbers: Any, source: str) -> None:
    if not np.isfinite(numbers).all():
        raise EvaluationError(f"{source} returned NaN or inf.")


def _wrong_shape(seen: tuple[int, ...], wanted: tuple[int, ...], source: str) -> ValueError:
    hint = " Is it transposed?" if len(seen) == 2 and seen[::-1] == wanted else ""
    return ValueError(f"{source} returned shape {seen}; shape {wanted} is wanted.{hint}")


def as_array(returned: Any, shape: tuple[int, ...], source: str) -> Array:
    """A finite array of ``shape``. Axes of length 1 may be missing, or added to a vector."""
    numbers = _floats(returned, source)
    if numbers.ndim == 0:
        _finite(numbers, source)  # a lone NaN says "no result" whatever the shape
    flexible = len(shape) == 1 or numbers.ndim < 2
    if numbers.shape != shape and not (
        flexible and numbers.squeeze().shape == tuple(size for size in shape if size != 1)
    ):
        raise _wrong_shape(numbers.shape, shape, source)
    _finite(numbers, source)
    return numbers.reshape(shape)


def as_bound(returned: Any, size: int, source: str) -> Array:
    """An error bound for each of ``size`` outputs. One number serves all; NaN becomes inf."""
    numbers = _floats(returned, source)
    if numbers.ndim > 0 and (numbers.size != size or numbers.squeeze().ndim > 1):
        raise _wrong_shape(numbers.shape, (size,), source)
    if (numbers < 0).any():
        raise ValueError(f"{source} returned {numbers.min():g}; an error bound cannot be negative.")
    return np.where(np.isnan(numbers), np.inf, numbers).ravel() * np.ones(size)


def as_hessian(returned: Any, size: int, source: str) -> Any:
    """A symmetric dense or sparse matrix, or an operator, of ``size`` rows."""
    if isinstance(returned, LinearOperator) or sparse.issparse(returned):
        if returned.shape != (size, size):
            raise _wrong_shape(returned.shape, (size, size), source)
        if isinstance(returned, LinearOperator):
            return returned
        matrix = sparse.csc_array(returned, dtype=float)
        _finite(matrix.data, source)
    else:
        matrix = as_array(returned, (size, size), source)
    return (matrix + matrix.T) / 2
