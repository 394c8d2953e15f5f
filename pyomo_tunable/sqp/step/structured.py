"""A Hessian of many variables, kept as a sum of parts of which none is dense."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.step.kept_factors import KeptFactors


@dataclass(frozen=True)
class LowRank:
    """The symmetric matrix ``rows.T @ middle @ rows``, with ``rows = vectors * scale``.

    The vectors are most of a solve's memory, so they are never copied.
    """

    vectors: Array
    middle: Array
    scale: Array | None = None

    def times(self, rows: Array) -> Array:
        """The product with a vector, or with each row of a matrix."""
        return self.combined(self.overlaps(rows) @ self.middle)

    def overlaps(self, vector: Array) -> Array:
        """``rows @ vector``."""
        return self._scaled(vector) @ self.vectors.T

    def combined(self, shares: Array) -> Array:
        """``shares @ rows``."""
        return self._scaled(shares @ self.vectors)

    def scaled(self, scale: Array) -> "LowRank":
        """The matrix with its rows and columns multiplied by ``scale``."""
        return replace(self, scale=self._scaled(scale))

    def columns(self, places: Any) -> Array:
        """Some columns of ``rows``."""
        columns = self.vectors.take(places, axis=1)
        if self.scale is not None:
            columns *= self.scale[places]
        return columns

    def _scaled(self, vector: Array) -> Array:
        return vector if self.scale is None else vector * self.scale


def scaled_matrix(matrix: Any, scale: Array) -> sparse.csr_array:
    """A sparse matrix with its rows and columns multiplied by ``scale``."""
    matrix = sparse.csr_array(matrix)
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


class StructuredHessian(LinearOperator):
    """The sum of a sparse ``matrix``, ``low_rank`` ones, and ``operators`` known by products.

    ``guide`` is a sparse matrix that stands for the operators in a preconditioner, or ``None``
    if nothing is known of them. ``factors`` may be those of the solve's earlier Hessians.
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
        self.low_rank = [part for part in low_rank if part.middle.any()]
        self.operators = list(operators)
        self.guide = guide
        self.factors = KeptFactors()

    @classmethod
    def of(cls, hessian: Any, guide: Any = None) -> "StructuredHessian":
        """Any matrix or operator in this form."""
        if isinstance(hessian, cls):
            return cls(hessian.matrix, hessian.low_rank, hessian.operators, guide)
        if isinstance(hessian, LinearOperator):
            return cls(sparse.csr_array(hessian.shape), operators=[hessian], guide=guide)
        return cls(hessian)

    def plus(self, other: "StructuredHessian") -> "StructuredHessian":
        """The sum, with its parts kept apart."""
        guides = [term.guide for term in (self, other) if term.operators]
        return StructuredHessian(
            self.matrix + other.matrix,
            self.low_rank + other.low_rank,
            self.operators + other.operators,
            sum(guides) if guides and all(guide is not None for guide in guides) else None,
        )

    def through(self, change: Any) -> "StructuredHessian":
        """``change.T @ self @ change``, for a sparse change of variables."""
        left, right = aslinearoperator(change.T), aslinearoperator(change)
        return StructuredHessian(
            change.T @ self.matrix @ change,
            [LowRank(part._scaled(part.vectors) @ change, part.middle) for part in self.low_rank],
            [left @ operator @ right for operator in self.operators],
            None if self.guide is None else change.T @ self.guide @ change,
        )

    def scaled(self, sizes: Array, unit: float) -> "StructuredHessian":
        """The Hessian for steps in units of ``sizes``, and an objective in units of ``unit``."""
        scale = sizes / np.sqrt(unit)
        sides = [aslinearoperator(sparse.diags_array(scale)) for _ in self.operators]
        scaled = StructuredHessian(
            scaled_matrix(self.matrix, scale),
            [part.scaled(scale) for part in self.low_rank],
            [side @ each @ side for side, each in zip(sides, self.operators, strict=True)],
            None if self.guide is None else scaled_matrix(self.guide, scale),
        )
        scaled.factors = self.factors
        return scaled

    def known_times(self, vector: Array) -> Array:
        """The product without the operators."""
        return sum((part.times(vector) for part in self.low_rank), start=self.matrix @ vector)

    def _matvec(self, vector: Array) -> Array:
        vector = vector.ravel()
        if not vector.any():
            return np.zeros(vector.size)
        return sum((each @ vector for each in self.operators), start=self.known_times(vector))

    def _adjoint(self) -> "StructuredHessian":
        return self
