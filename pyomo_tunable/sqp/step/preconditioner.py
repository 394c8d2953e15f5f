"""Approximate inverses of a structured Hessian, on the steps that keep some rows unchanged."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from pyomo_tunable.arrays import Array, Mask, dense, largest
from pyomo_tunable.sqp.step.kkt import SparseKKT
from pyomo_tunable.sqp.step.structured import StructuredHessian

# Up to this many rows are eliminated by a dense Schur complement.
FEW_ROWS = 30
# Relative to their largest, this is added to diagonals that may be singular.
REGULARIZATION = 1e-12
# A sparse matrix is factorised if its diagonal does not lead to two digits in this many iterations.
DIAGONAL_ITERATIONS = 15


class SaddlePoint:
    """Solves ``matrix @ step - rows.T @ multipliers = top`` with ``rows @ step = bottom``.

    The matrix is sparse and positive definite, or the array of a positive diagonal. Right-hand
    sides are vectors.
    """

    def __init__(self, matrix: Any, rows: Any) -> None:
        self._kkt = None
        if rows.shape[0] > FEW_ROWS:
            matrix = matrix if sparse.issparse(matrix) else sparse.diags_array(matrix)
            self._unit = largest(matrix.diagonal()) or 1.0
            self._kkt = SparseKKT(sparse.csc_array(matrix / self._unit), sparse.csr_array(rows))
            return
        self._invert = _inverse(matrix)
        self._rows = dense(rows)
        self._responses = self._invert(self._rows)
        schur = self._responses @ self._rows.T
        schur += REGULARIZATION * (largest(schur) or 1.0) * np.eye(len(schur))
        self._schur_inverse = np.linalg.inv(schur)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """The step and the multipliers."""
        if self._kkt is not None:
            step, negated = self._kkt.solve(top / self._unit, bottom)
            return step, -self._unit * negated
        step = self._invert(top)
        multipliers = (bottom - step @ self._rows.T) @ self._schur_inverse
        return step + multipliers @ self._responses if bottom.size else step, multipliers

    def along_rows(self, tops: Array, count: int) -> Array:
        """The step that keeps all ``count`` rows, for each row of ``tops``."""
        if self._kkt is None:
            return self.solve(tops, np.zeros(count))[0]
        return np.reshape([self.solve(top, np.zeros(count))[0] for top in tops], tops.shape)


def _inverse(matrix: Any) -> Callable[[Array], Array]:
    """Applies the inverse to a vector, or to each row of a matrix."""
    if not sparse.issparse(matrix):
        return lambda rows: rows / matrix
    options = {"SymmetricMode": True}
    factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options=options)
    if not (factors.U.diagonal() > 0).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lambda rows: factors.solve(rows.T).T if rows.size else rows


class Preconditioner:
    """The sparse and the low-rank part of a Hessian, inverted on one active set after another.

    The sums of the rows' magnitudes stand for the sparse part, unless that is too ill-conditioned,
    as a penalty on a field's gradient is. They exceed it, so that the sum stays definite.
    """

    def __init__(self, hessian: StructuredHessian) -> None:
        size = hessian.shape[0]
        self._low_rank, self._matrix = hessian.low_rank, None
        if hessian.operators and hessian.guide is None:
            self._diagonal, self._low_rank = np.ones(size), hessian.low_rank.sum([], size)
            return
        matrix = sparse.csr_array(hessian.matrix + (hessian.guide if hessian.operators else 0))
        sums = abs(matrix).sum(axis=1)
        flat = sums <= REGULARIZATION * largest(sums)
        self._diagonal = np.where(flat, sums.mean() or 1.0, sums)
        matrix += sparse.diags_array(np.where(flat, 1.0, REGULARIZATION) * self._diagonal)
        scale = sparse.diags_array(1 / self._diagonal)
        with np.errstate(all="ignore"):
            if cg(matrix, self._diagonal, rtol=1e-2, maxiter=DIAGONAL_ITERATIONS, M=scale)[1]:
                self._matrix = matrix

    def on(self, free: Mask, rows: Any) -> Callable[[Array], Array]:
        """The inverse for the ``free`` variables that keeps ``rows``, by Woodbury's formula."""
        system, count = self._system(free, rows), rows.shape[0]
        vectors, middle = self._low_rank.vectors, self._low_rank.middle
        vectors = vectors if free.all() else vectors.compress(free, axis=1)
        responses = system.along_rows(vectors, count)
        capacitance = np.eye(len(middle)) + middle @ (responses @ vectors.T)
        coupling = np.linalg.solve(capacitance, middle)

        def apply(residual: Array) -> Array:
            step = system.solve(residual, np.zeros(count))[0]
            return step - coupling @ (vectors @ step) @ responses

        return apply

    def _system(self, free: Mask, rows: Any) -> SaddlePoint:
        if self._matrix is not None:
            try:
                return SaddlePoint(self._matrix[free][:, free], rows)
            except (np.linalg.LinAlgError, RuntimeError):  # indefinite, or singular
                self._matrix = None
        return SaddlePoint(self._diagonal[free], rows)
