"""CasADi expressions as fast functions of NumPy arrays, and their sparse derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array

# A matrix with both a full row and a full column takes one sweep per variable, whichever way it
# is swept. Rows with more entries than this are therefore differentiated apart from the others.
LONG_ROW = 50


class Subset(NamedTuple):
    """Some ``places``, in rising order, among ``size`` entries."""

    places: Any
    size: int

    @classmethod
    def whole(cls, size: int) -> "Subset":
        """All entries."""
        return cls(np.arange(size), size)


class Compiled:
    """A CasADi function of vectors that reads and writes NumPy arrays in place.

    The result may be only these ``rows`` and ``columns`` of a matrix whose others are empty.
    """

    def __init__(
        self,
        arguments: Sequence[casadi.SX],
        result: casadi.SX,
        rows: Subset | None = None,
        columns: Subset | None = None,
    ) -> None:
        self._axes = rows or Subset.whole(result.size1()), columns or Subset.whole(result.size2())
        self._function = casadi.Function("algebra", list(arguments), [result])
        self._buffer, self._run = self._function.buffer()
        self._arguments = [np.zeros(argument.numel()) for argument in arguments]
        self._result = np.zeros(result.nnz())
        for number, array in enumerate(self._arguments):
            self._buffer.set_arg(number, array.data)
        self._buffer.set_res(0, self._result.data)
        self._pattern = result.sparsity()
        self._indices: list[Array] = []

    def entries(self, *arguments: Array | float) -> Array:
        """The result's stored entries."""
        for array, argument in zip(self._arguments, arguments, strict=True):
            array[:] = argument
        self._run()
        return self._result.copy()

    def matrix(self, *arguments: Array | float) -> sparse.csc_array:
        """The result, with every structural entry stored even where it is zero."""
        if not self._indices:
            rows, starts = np.array(self._pattern.row(), int), np.array(self._pattern.colind())
            lengths = np.zeros(1 + self._axes[1].size, int)
            lengths[1 + self._axes[1].places] = np.diff(starts)
            self._indices = [
                i.astype(np.int32) for i in (self._axes[0].places[rows], np.cumsum(lengths))
            ]
        parts = (self.entries(*arguments), *(indices.copy() for indices in self._indices))
        return sparse.csc_array(parts, shape=(self._axes[0].size, self._axes[1].size))


def gradient(scalar: casadi.SX, z: casadi.SX) -> casadi.SX:
    """The gradient, with all its entries."""
    return casadi.densify(casadi.gradient(scalar, z))


def jacobian(rows: casadi.SX, z: casadi.SX) -> casadi.SX:
    """The sparse Jacobian of a column."""
    lengths = np.diff(casadi.jacobian_sparsity(rows, z).T.colind())
    groups = [np.flatnonzero(lengths <= LONG_ROW), np.flatnonzero(lengths > LONG_ROW)]
    if not all(group.size for group in groups):
        return casadi.jacobian(rows, z)
    stacked = casadi.vertcat(*(casadi.jacobian(rows[g.tolist()], z) for g in groups))
    return stacked.T[:, np.argsort(np.concatenate(groups)).tolist()].T


def hessian(slopes: casadi.SX, z: casadi.SX) -> casadi.SX:
    """The sparse Jacobian of a gradient.

    CasADi's use of the symmetry takes time quadratic in the longest row, so the variables with long
    rows, such as the parameters of a fit, are taken apart.
    """
    lengths = np.diff(casadi.jacobian_sparsity(slopes, z).colind())
    short = np.flatnonzero((lengths > 0) & (lengths <= LONG_ROW)).tolist()
    long = np.flatnonzero(lengths > LONG_ROW).tolist()

    def spread(places: list[int]) -> casadi.SX:
        starts = list(range(len(places) + 1))
        return casadi.SX.ones(casadi.Sparsity(z.numel(), len(places), starts, places))

    result, to_short = casadi.SX(z.numel(), z.numel()), spread(short)
    if short:
        result = (
            to_short @ casadi.jacobian(slopes[short], z[short], {"symmetric": True}) @ to_short.T
        )
    if long:
        columns = casadi.jacobian(slopes, z[long]) @ spread(long).T
        result += columns + (to_short @ (to_short.T @ columns)).T
    return result
