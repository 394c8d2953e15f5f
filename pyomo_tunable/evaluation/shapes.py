"""Turns what callbacks return into private float arrays of the right shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.labels import Axis, by_position


class Layout:
    """Reads what one block's callbacks return: by label where there are labels, else by position.

    ``source`` is how messages name the callback. NaN, inf or a masked entry is "no result".
    """

    def __init__(self, outputs: Sequence[str], inputs: Sequence[str]) -> None:
        self.shape = (len(outputs), len(inputs))
        self._outputs = Axis("output", tuple(outputs))
        self._inputs = Axis("input", tuple(inputs))

    @classmethod
    def unnamed(cls, outputs: int, inputs: int) -> "Layout":
        """The layout whose names are 0, 1, ..."""
        return cls(*([str(number) for number in range(size)] for size in (outputs, inputs)))

    def value(self, returned: Any, source: str) -> Array:
        """The outputs."""
        return as_array(by_position(returned, [self._outputs], source), self.shape[:1], source)

    def jacobian(self, returned: Any, source: str) -> Array:
        """The Jacobian, dense."""
        axes = [self._outputs, self._inputs]
        return as_array(by_position(returned, axes, source), self.shape, source)

    def compact_jacobian(self, returned: Any, source: str) -> Any:
        """The Jacobian, sparse if it came so."""
        if sparse.issparse(returned) and returned.shape == self.shape:
            return _as_sparse(returned, source)
        return self.jacobian(returned, source)

    def hessian(self, returned: Any, source: str) -> Any:
        """A symmetric dense or sparse matrix, or an operator."""
        shape = (self.shape[1], self.shape[1])
        if isinstance(returned, LinearOperator) or sparse.issparse(returned):
            if returned.shape != shape:
                raise _wrong_shape(returned.shape, shape, source)
            if isinstance(returned, LinearOperator):
                return returned
            matrix = _as_sparse(returned, source)
        else:
            matrix = as_array(by_position(returned, [self._inputs] * 2, source), shape, source)
        return (matrix + matrix.T) / 2

    def bound(self, returned: Any, source: str) -> Array:
        """An error bound for each output. One number serves all; NaN becomes inf."""
        numbers = _floats(by_position(returned, [self._outputs], source), source)
        size = self.shape[0]
        if numbers.ndim > 0 and (numbers.size != size or numbers.squeeze().ndim > 1):
            raise _wrong_shape(numbers.shape, (size,), source)
        if (numbers < 0).any():
            raise ValueError(
                f"{source} returned {numbers.min():g}; an error bound cannot be negative."
            )
        return np.where(np.isnan(numbers), np.inf, numbers).ravel() * np.ones(size)


def _as_sparse(returned: Any, source: str) -> sparse.csr_array:
    matrix = sparse.csr_array(returned, copy=True)
    matrix.data = _floats(matrix.data, source)
    _finite(matrix.data, source)
    matrix.sum_duplicates()
    return matrix


def _floats(returned: Any, source: str) -> Array:
    returned = dense(returned)
    try:
        if np.ma.isMaskedArray(returned):
            returned = by_position(returned, [], source)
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
