"""An LDL factorisation in a fixed order, by QDLDL. It is fast, and tests whether it is accurate."""

from typing import Any

import feral
import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_tunable.arrays import Array, largest

# Added to the equilibrated diagonal, so that no pivot is zero.
PIVOT_SHIFT = 1e-10
# One step of refinement must leave no more than this share of a random right-hand side.
PROBE_RESIDUAL = 1e-5
# Below this order, pivoting costs no more than testing whether it is needed.
STATIC_ORDER = 500
# With more entries a row than this, a multifrontal factorisation is faster.
MOST_FILL = 30
# A row with more entries than this is ordered last, as AMD orders a dense one.
DENSE_ROW = 10 * MOST_FILL


def is_thin(lower: Any) -> bool:
    """Whether a matrix has a factor of few entries, given its lower triangle with the diagonal.

    Its envelope in the reverse Cuthill-McKee order is a bound that settles this for a chain. The
    count itself takes as long as three factorisations of one.
    """
    lower, order = sparse.csc_array(lower).sorted_indices(), lower.shape[0]
    if order < STATIC_ORDER or lower.nnz > MOST_FILL / 3 * order:
        return order < STATIC_ORDER
    rows, starts, ones = lower.indices.astype(int), lower.indptr.astype(int), np.ones(lower.nnz)
    half = sparse.csc_array((ones, rows, starts), lower.shape)
    pattern = half + half.T
    is_short = np.diff(pattern.indptr) <= DENSE_ROW
    pattern = pattern[:, is_short][is_short] if not is_short.all() else pattern
    places = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    envelope = (places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])).sum()
    envelope += np.count_nonzero(~is_short) * order
    if envelope <= MOST_FILL * order:
        return True
    analysis = feral.analyze(feral.CscMatrix(order, starts, rows, ones), ordering="amd")
    return sum(analysis.col_counts) <= (MOST_FILL + 1) * order


class StaticLDL:
    """For one pattern: a lower triangle by columns, whose first ``size`` rows are variables."""

    def __init__(self, rows: Any, starts: Any, size: int) -> None:
        order = starts.size - 1
        self._rows, self._columns = rows, np.repeat(np.arange(order), np.diff(starts))
        self._diagonal = starts[:-1]
        self._signs = np.repeat([1.0, -1.0], [size, order - size])
        self._upper = sparse.csr_matrix(
            (np.arange(rows.size), rows, starts), (order, order)
        ).tocsc()
        self._places = self._upper.data
        self._probe = np.random.default_rng(0).standard_normal(order)
        self._solver: Any = None

    def factorize(self, values: Array, multiply: Any) -> int | None:
        """The number of negative eigenvalues; ``None`` if the matrix needs pivoting.

        ``multiply`` gives the matrix's product with a vector.
        """
        rows, columns, scales = self._rows, self._columns, np.ones(self._signs.size)
        for _ in range(2):  # Ruiz's equilibration
            squares = values**2
            norms = np.bincount(rows, squares) + np.bincount(columns, squares)
            factors = np.where(norms > 0, norms, 1.0) ** -0.25
            scales, values = scales * factors, values * factors[rows] * factors[columns]
        values[self._diagonal] += PIVOT_SHIFT * self._signs
        self._scales, self._upper.data = scales, values[self._places]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        residual = self._probe / scales
        for _ in range(2):
            residual = residual - multiply(self.solve(residual))
        if not largest(residual * scales) <= PROBE_RESIDUAL:
            return None
        return int((self._solver.factors()[1] < 0).sum())

    def solve(self, right: Array) -> Array:
        """The solution for the regularised matrix."""
        return self._scales * self._solver.solve(self._scales * right)
