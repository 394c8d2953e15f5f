"""Carries derivatives in z = (x, outputs) over to x, in memory that follows their entries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array

# The outer product of a gradient with more entries than this is not worth forming.
LONG_GRADIENT = 500


class HessianOperator(LinearOperator):
    """``matrix`` plus ``rows.T @ inner @ rows`` for each pair ``(rows, inner)`` of ``terms``."""

    def __init__(self, matrix: Any, terms: Sequence[tuple[Any, Any]]) -> None:
        super().__init__(float, matrix.shape)
        self.matrix = matrix
        self.terms = terms

    def _matvec(self, vector: Array) -> Array:
        vector = vector.ravel()
        products = (rows.T @ (inner @ (rows @ vector)) for rows, inner in self.terms)
        return sum(products, start=self.matrix @ vector)

    def _adjoint(self) -> "HessianOperator":
        return self


def chain_matrix(size: int, inputs: Sequence[Any], jacobians: Sequence[Any]) -> sparse.csr_array:
    """dz/dx: the identity on top of the blocks' Jacobians, each spread over its inputs' columns."""
    data, columns = [np.ones(size)], [np.arange(size)]
    lengths = [np.zeros(1, dtype=int), np.ones(size, dtype=int)]
    for places, jacobian in zip(inputs, jacobians, strict=True):
        if sparse.issparse(jacobian):
            jacobian = jacobian.tocsr()
            data.append(jacobian.data)
            columns.append(places[jacobian.indices])
            lengths.append(np.diff(jacobian.indptr))
        else:
            data.append(jacobian.ravel())
            columns.append(np.tile(places, len(jacobian)))
            lengths.append(np.full(len(jacobian), len(places)))
    starts = np.cumsum(np.concatenate(lengths))
    parts = (np.concatenate(data), np.concatenate(columns), starts)
    return sparse.csr_array(parts, shape=(starts.size - 1, size))


def spread(size: int, hessians: Sequence[tuple[Any, Any]]) -> sparse.coo_array:
    """The sum of matrices, each given with the places in x of its rows and columns."""
    data, rows, columns = [np.empty(0)], [np.empty(0, dtype=int)], [np.empty(0, dtype=int)]
    for places, hessian in hessians:
        if sparse.issparse(hessian):
            entries = hessian.tocoo()
            row, column, values = entries.row, entries.col, entries.data
        else:
            row, column = np.nonzero(hessian)
            values = hessian[row, column]
        data.append(values)
        rows.append(places[row])
        columns.append(places[column])
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse.coo_array((np.concatenate(data), where), shape=(size, size))


def without_long_gradients(hessian: Any, chain: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """Splits off a Hessian in z what would fill in, as terms of a ``HessianOperator``."""
    is_long = np.diff(chain.indptr) > LONG_GRADIENT
    entries = sparse.coo_array(hessian, copy=True)
    fills = is_long[entries.row] & is_long[entries.col] & (entries.data != 0)
    if not fills.any():
        return hessian, []
    outputs = np.unique(entries.row[fills])
    inner = sparse.csr_array(hessian)[outputs][:, outputs]
    entries.data[fills] = 0.0
    entries.eliminate_zeros()
    return entries.tocsr(), [(chain[outputs], inner)]
