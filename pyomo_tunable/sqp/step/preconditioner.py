"""Approximate inverses of a structured Hessian, on the steps that keep some rows unchanged."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from pyomo_tunable.arrays import Array, Mask, dense, largest
from pyomo_tunable.sqp.step.kept_factors import Inverse
from pyomo_tunable.sqp.step.kkt import SparseKKT
from pyomo_tunable.sqp.step.limited_memory import BfgsCorrection, pieces
from pyomo_tunable.sqp.step.structured import LowRank, StructuredHessian

# Up to this many rows are eliminated by a dense Schur complement.
FEW_ROWS = 30
# Relative to their largest, this is added to diagonals that may be singular.
REGULARIZATION = 1e-12
# A sparse matrix is factorised if its diagonal does not lead to two digits in this many iterations.
DIAGONAL_ITERATIONS = 15


class SaddlePoint:
    """Solves ``matrix @ step - rows.T @ multipliers = top`` with ``rows @ step = bottom``.

    The matrix is the array of a positive diagonal. Or it is sparse and positive definite, and
    ``invert()`` gives its inverse.
    """

    def __init__(self, matrix: Any, rows: Any, invert: Callable[[], Inverse] | None = None) -> None:
        self._kkt, self._matrix = None, matrix
        if rows.shape[0] > FEW_ROWS:
            matrix = matrix if sparse.issparse(matrix) else sparse.diags_array(matrix)
            self._unit = largest(matrix.diagonal()) or 1.0
            self._kkt = SparseKKT(sparse.csc_array(matrix / self._unit), sparse.csr_array(rows))
            return
        self._invert = invert() if invert else lambda vectors: vectors / matrix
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

    def gram(self, columns: Callable[[Any], Array], size: int, count: int) -> Array:
        """``vectors @ steps.T``, for the steps that the vectors give when all ``count`` rows stay.

        ``columns(places)`` gives those of the vectors' ``size`` entries.
        """
        if self._kkt is not None or sparse.issparse(self._matrix):
            vectors, zeros = columns(slice(size)), np.zeros(count)
            if self._kkt is None:
                return self.solve(vectors, zeros)[0] @ vectors.T
            return np.array([vectors @ self.solve(vector, zeros)[0] for vector in vectors])
        gram: Any = 0.0
        across: Any = 0.0
        for piece in pieces(size):
            part = columns(piece)
            across += part @ self._responses[:, piece].T
            part /= np.sqrt(self._matrix[piece])
            gram += part @ part.T
        return gram - across @ self._schur_inverse @ across.T


class Preconditioner:
    """The sparse and the low-rank part of a Hessian, inverted on one active set after another.

    The sums of the rows' magnitudes stand for the sparse part, unless that is too ill-conditioned,
    as a penalty on a field's gradient is. They exceed it, so that the sum stays definite.
    """

    def __init__(self, hessian: StructuredHessian) -> None:
        size = hessian.shape[0]
        self._low_rank, self._matrix, self._factors = hessian.low_rank, None, hessian.factors
        if hessian.operators and hessian.guide is None:
            self._diagonal, self._low_rank = np.ones(size), []
            return
        matrix = hessian.matrix + hessian.guide if hessian.operators else hessian.matrix
        sums = abs(matrix).sum(axis=1)
        flat = sums <= REGULARIZATION * largest(sums)
        self._diagonal = np.where(flat, sums.mean() or 1.0, sums)
        # Gershgorin's discs spare the test where the diagonal dominates.
        if (matrix.diagonal() > 0.55 * sums)[~flat].all():
            return
        matrix = matrix + sparse.diags_array(np.where(flat, 1.0, REGULARIZATION) * self._diagonal)
        scale = sparse.diags_array(1 / self._diagonal)
        with np.errstate(all="ignore"):
            if (
                self._factors.is_whole
                or cg(matrix, self._diagonal, rtol=1e-2, maxiter=DIAGONAL_ITERATIONS, M=scale)[1]
            ):
                self._matrix = matrix

    def on(self, free: Mask, rows: Any) -> Callable[[Array], Array]:
        """The inverse for the ``free`` variables that keeps ``rows``, by Woodbury's formula."""
        system, zeros = self._system(free, rows), np.zeros(rows.shape[0])
        parts, places = self._low_rank, np.flatnonzero(free)
        if not parts:
            return lambda residual: system.solve(residual, zeros)[0]
        if self._matrix is not None and len(parts) == 1 and isinstance(parts[0], BfgsCorrection):
            # Woodbury's formula would take a back-solve for each vector.
            return parts[0].inverse(lambda residual: system.solve(residual, zeros)[0], places)

        def columns(piece: slice) -> Array:
            each = [part.columns(places[piece]) for part in parts]
            return np.vstack(each) if len(each) > 1 else each[0]

        middle = linalg.block_diag(*(part.middle for part in parts))
        gram = system.gram(columns, places.size, zeros.size)
        coupling = np.linalg.solve(np.eye(len(middle)) + middle @ gram, middle)
        ends = np.cumsum([len(part.middle) for part in parts])[:-1]

        def apply(residual: Array) -> Array:
            step = np.zeros(free.size)
            step[places] = system.solve(residual, zeros)[0]
            shares = coupling @ np.concatenate([part.overlaps(step) for part in parts])
            push: Any = sum(map(LowRank.combined, parts, np.split(shares, ends)))
            return system.solve(residual - push[places], zeros)[0]

        return apply

    def _system(self, free: Mask, rows: Any) -> SaddlePoint:
        if self._matrix is not None:
            try:
                matrix = self._matrix if free.all() else self._matrix[free][:, free]
                return SaddlePoint(matrix, rows, lambda: self._factors.inverse(matrix, free))
            except (np.linalg.LinAlgError, RuntimeError):  # indefinite, or singular
                self._matrix = None
        return SaddlePoint(self._diagonal[free], rows)
