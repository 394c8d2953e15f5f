"""An LDL factorisation in a fixed order, by QDLDL. It is fast, and tests whether it is accurate."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from pyomo_tunable.arrays import Array, largest

# Added to the equilibrated diagonal, so that no pivot is zero.
REGULARIZATION = 1e-10
# One step of refinement must leave no more than this share of a random right-hand side.
ACCURACY = 1e-5
# With more entries a row than this, a multifrontal factorisation is faster.
MOST_FILL = 30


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
        values[self._diagonal] += REGULARIZATION * self._signs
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
        lower, pivots, _ = self._solver.factors()
        if not largest(residual * scales) <= ACCURACY or lower.nnz > MOST_FILL * pivots.size:
            return None
        return int((pivots < 0).sum())

    def solve(self, right: Array) -> Array:
        """The solution for the regularised matrix."""
        return self._scales * self._solver.solve(self._scales * right)
