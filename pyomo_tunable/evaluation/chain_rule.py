"""Carries derivatives in z = (x, outputs) over to x, in memory that follows their entries."""

from abc import ABC, abstractmethod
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


def hessian_factors(algebra: Any, z: Array, weight: float, multipliers: Array) -> tuple[Any, Any]:
    """An algebra's Hessian as ``lift.T @ core @ lift``, where ``None`` is the identity.

    ``lift`` is the identity on top of the gradients of the algebra's long sums.
    """
    if hasattr(algebra, "hessian_factors"):
        return algebra.hessian_factors(z, weight, multipliers)
    return algebra.hessian(z, weight, multipliers), None


class FactoredAlgebra(ABC):
    """An ``Algebra`` that is made from another, and passes on the factors of its Hessian."""

    @abstractmethod
    def hessian_factors(self, z: Array, weight: float, multipliers: Array) -> tuple[Any, Any]: ...

    def hessian(self, z: Array, objective_weight: float, multipliers: Array) -> sparse.csc_array:
        core, lift = self.hessian_factors(z, objective_weight, multipliers)
        return core if lift is None else sparse.csc_array(lift.T @ core @ lift)


def without_long_gradients(hessian: Any, chain: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """Splits off a Hessian in z what would fill in, as terms of a ``HessianOperator``.

    That is the product of a long gradient with another, as in a norm, or with many short ones, as
    in the deviations from a mean.
    """
    lengths, matrix = np.diff(chain.indptr), sparse.csr_array(hessian, copy=True)
    matrix.eliminate_zeros()
    is_long, pattern = lengths > LONG_GRADIENT, matrix.astype(bool)
    is_crossed = is_long & (lengths * (pattern @ (1.0 * lengths * ~is_long)) > LONG_GRADIENT**2)
    is_split = is_crossed | (is_long & (pattern @ is_long))
    if not is_split.any():
        return hessian, []
    crossed = sparse.diags_array(is_crossed.astype(float))
    split, short = (sparse.diags_array(mask.astype(float)) for mask in (is_split, ~is_long))
    inner, across = split @ matrix @ split, crossed @ matrix @ short
    pairs = sparse.csr_array(crossed)[is_split][:, is_crossed]
    rows = sparse.vstack([chain[is_split], across[is_crossed] @ chain], format="csr")
    middle = sparse.block_array([[inner[is_split][:, is_split], pairs], [pairs.T, None]])
    return matrix - inner - across - across.T, [(rows, middle.tocsr())]
