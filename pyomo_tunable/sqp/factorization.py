"""Sparse saddle-point systems, by LDL factorisations that count the inertia."""

from typing import Any, NamedTuple

import feral
import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.sqp.static_ldl import STATIC_ORDER, StaticLDL, is_thin

# A pivot of the equilibrated matrix below this is the round-off of a zero.
ZERO_PIVOT = 1e-14
MAX_REFINEMENTS = 10


def sums(places: Any, numbers: Array, length: int) -> Array:
    """For each of ``length`` places, the sum of the numbers that belong there."""
    return np.bincount(places, numbers, length).astype(float, copy=False)


class Entries(NamedTuple):
    """A sparse matrix as plain arrays, which cost less than SciPy's on a small one."""

    rows: Any
    columns: Any
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "Entries":
        """The stored entries of a sparse matrix, zeros included."""
        matrix = matrix.tocsc()
        columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
        return cls(matrix.indices, columns, matrix.data)

    def lower_triangle(self) -> "Entries":
        """The entries on and below the diagonal."""
        kept = self.rows >= self.columns
        return Entries(self.rows[kept], self.columns[kept], self.values[kept])

    def joined(self, rows: Any, columns: Any, values: Array) -> "Entries":
        """These entries and more. Entries in one place add up."""
        return Entries(*map(np.concatenate, zip(self, (rows, columns, values), strict=True)))

    def weighted_rows(self, weights: Array, width: int) -> Array:
        """``weights @ matrix``."""
        return sums(self.columns, self.values * weights[self.rows], width)

    def term_sums(self, vector: Array, height: int) -> Array:
        """``abs(matrix) @ abs(vector)``."""
        return sums(self.rows, np.abs(self.values * vector[self.columns]), height)

    def transposed(self) -> "Entries":
        """The transpose."""
        return Entries(self.columns, self.rows, self.values)


NO_ENTRIES = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


class SparseLDL:
    """Factorises [[H + diag(d), A'], [A, -r I]]. The ordering is kept while the pattern is.

    A large matrix with a thin factor is factorised in a fixed order until that proves inaccurate.
    From then on, and for any other, FERAL pivots.

    Attributes:
        is_singular: Whether the last matrix was singular to working precision.
    """

    def __init__(self) -> None:
        self.is_singular = False
        self._solver = feral.Solver(parallel=False)
        self._pattern: tuple[Any, ...] | None = None
        self._static: StaticLDL | None = None

    def factorize(
        self, hessian: Entries, diagonal: Array, rows: Entries, count: int, relaxation: float
    ) -> int | None:
        """Takes H's lower triangle, d, A with its number of rows, and r.

        Returns the number of negative eigenvalues less that of rows, which is 0 if H + diag(d) is
        positive definite on A's null space; or ``None`` if there is no factorisation.
        """
        self._size = size = diagonal.size
        pattern = (size, count, hessian.rows, hessian.columns, rows.rows, rows.columns)
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            self._pattern = pattern
            self._lay_out(hessian, rows, size + count)
        values = np.concatenate(
            [hessian.values, diagonal, np.full(count, -relaxation), rows.values]
        )
        self.is_singular = True
        if not np.isfinite(values).all():
            return None
        self._matrix.set_values(values := sums(self._slots, values, self._matrix.nnz))
        if self._static is not None:
            if (negative := self._static.factorize(values, self._matrix.symv)) is not None:
                self.is_singular = False
                return negative - count
            self._static = None
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        self.is_singular = (self._solver.min_pivot_magnitude or 1.0) < ZERO_PIVOT
        return int(inertia.n_neg) - count

    def solve(self, top: Array, bottom: Array, without: Array | None = None) -> tuple[Array, Array]:
        """Solves with iterative refinement, which also takes the diagonal ``without`` out again."""
        right = np.concatenate([top, bottom])
        solution, residual, error = np.zeros(right.size), right, largest(right)
        enough = 1e-14 * error
        for refinement in range(MAX_REFINEMENTS):
            if not enough < error < np.inf:
                break
            better = solution + (self._static or self._solver).solve(residual)
            residual = right - self._matrix.symv(better)
            if without is not None:
                residual += without * better
            before, error = error, largest(residual)
            if error < before or not refinement:
                solution = better
            if refinement and not error < before / 2:
                break
        return solution[: self._size], solution[self._size :]

    def _lay_out(self, hessian: Entries, rows: Entries, order: int) -> None:
        places = np.arange(order)
        down = np.concatenate([hessian.rows, places, rows.rows + self._size])
        across = np.concatenate([hessian.columns, places, rows.columns])
        keys, self._slots = np.unique(across * order + down, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(order + 1) * order)
        places = keys % max(order, 1)
        self._matrix = feral.CscMatrix(order, starts, places, np.ones(keys.size))
        is_static = order >= STATIC_ORDER and is_thin(
            sparse.csc_array((keys, places, starts), (order, order))
        )
        self._static = StaticLDL(places, starts, self._size) if is_static else None
