"""A Hessian of many variables, kept as a sum of parts of which none is dense."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array


@dataclass(frozen=True)
class LowRank:
    """The symmetric matrix ``vectors.T @ middle @ vectors``."""

    vectors: Array
    middle: Array

    @classmethod
    def sum(cls, parts: Sequence["LowRank"], size: int) -> "LowRank":
        """The sum of any number of such matrices with ``size`` rows."""
        parts = [part for part in parts if part.middle.any()]
        if len(parts) < 2:
            return parts[0] if parts else cls(np.zeros((0, size)), np.zeros((0, 0)))
        middle = linalg.block_diag(*(part.middle for part in parts))
        return cls(np.vstack([part.vectors for part in parts]), middle)

    def times(self, rows: Array) -> Array:
        """The product with a vector, or with each row of a matrix."""
        return rows @ self.vectors.T @ self.middle @ self.vectors


class StructuredHessian(LinearOperator):
    """The sum of a sparse ``matrix``, a ``low_rank`` one, and ``operators`` known by products.

    ``guide`` is a sparse matrix that stands for the operators in a preconditioner, or ``None``
    if nothing is known of them.
    """

    def __init__(
        self,
        matrix: Any,
        low_rank: Sequence[LowRank] = (),
        operators: Sequence[LinearOperator] = (),
        guide: Any = None,
    ) -> None:
        super().__init__(float, matrix.shape)
        self.matrix = sparse.csr_array(matrix)
        self.low_rank = LowRank.sum(low_rank, matrix.shape[0])
        self.operators = list(operators)
        self.guide = guide

    @classmethod
    def of(cls, hessian: Any, guide: Any = None) -> "StructuredHessian":
        """Any matrix or operator in this form."""
        if isinstance(hessian, cls):
            return cls(hessian.matrix, [hessian.low_rank], hessian.operators, guide)
        if isinstance(hessian, LinearOperator):
            return cls(sparse.csr_array(hessian.shape), operators=[hessian], guide=guide)
        return cls(hessian)

    def plus(self, other: "StructuredHessian") -> "StructuredHessian":
        """The sum, with its parts kept apart."""
        guides = [term.guide for term in (self, other) if term.operators]
        return StructuredHessian(
            self.matrix + other.matrix,
            [self.low_rank, other.low_rank],
            self.operators + other.operators,
            sum(guides) if guides and all(guide is not None for guide in guides) else None,
        )

    def through(self, change: Any) -> "StructuredHessian":
        """``change.T @ self @ change``, for a sparse change of variables."""
        left, right = aslinearoperator(change.T), aslinearoperator(change)
        return StructuredHessian(
            change.T @ self.matrix @ change,
            [LowRank(self.low_rank.vectors @ change, self.low_rank.middle)],
            [left @ operator @ right for operator in self.operators],
            None if self.guide is None else change.T @ self.guide @ change,
        )

    def scaled(self, sizes: Array, unit: float) -> "StructuredHessian":
        """The Hessian for steps in units of ``sizes``, and an objective in units of ``unit``."""
        scale = sizes / np.sqrt(unit)
        scaled = StructuredHessian(self.matrix, (), self.operators, self.guide)
        scaled = scaled.through(sparse.diags_array(scale, format="csr"))
        scaled.low_rank = LowRank(self.low_rank.vectors * scale, self.low_rank.middle)
        return scaled

    def _matvec(self, vector: Array) -> Array:
        vector = vector.ravel()
        if not vector.any():
            return np.zeros(vector.size)
        product = self.matrix @ vector + self.low_rank.times(vector)
        return sum((operator @ vector for operator in self.operators), start=product)

    def _adjoint(self) -> "StructuredHessian":
        return self
