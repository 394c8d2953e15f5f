"""Linear algebra on an active set: projections and the direct KKT solve."""

from typing import Any

import numpy as np
import qdldl
from scipy import linalg, sparse

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution

# Singular values of the normalised rows below this belong to redundant rows.
RANK_TOLERANCE = 1e-10
# Lets a sparse KKT matrix be factorised without pivoting, whatever its rank.
REGULARIZATION = 1e-10
MAX_REFINEMENTS = 20


class SparseKKT:
    """An LDL factorisation of [[H, A'], [A, 0]]."""

    def __init__(self, hessian: Any, rows: Any) -> None:
        count, self.size = rows.shape
        self._matrix = sparse.block_array([[hessian, rows.T], [rows, None]], format="csc")
        signs = np.concatenate([np.ones(self.size), -np.ones(count)])
        self.is_convex = signs.size == 0
        self._factors = None
        try:
            if signs.size:
                shifted = self._matrix + sparse.diags_array(REGULARIZATION * signs)
                self._factors = qdldl.Solver(sparse.triu(shifted, format="csc"), upper=True)
                # By inertia, H is positive definite on A's null space.
                self.is_convex = int((self._factors.factors()[1] > 0).sum()) == self.size
        except (RuntimeError, ValueError):  # a zero pivot
            pass

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solves the system. Iterative refinement removes the regularisation."""
        right = np.concatenate([top, bottom])
        solution, residual = np.zeros(right.size), right
        for _ in range(MAX_REFINEMENTS):
            if self._factors is None or largest(residual) <= 1e-15 * largest(right):
                break
            better = solution + self._factors.solve(residual)
            remaining = right - self._matrix @ better
            if solution.any() and not largest(remaining) < 0.9 * largest(residual):
                break
            solution, residual = better, remaining
        return solution[: self.size], solution[self.size :]


class Projector:
    """Least-squares solves with the rows of an active set, which may be redundant."""

    def __init__(self, active: ActiveSet) -> None:
        self.active = active
        self._rows = rows = active.jacobian
        self._kkt = None
        if sparse.issparse(rows) and rows.shape[0] * rows.shape[1] > 10 * rows.nnz:
            self._kkt = SparseKKT(sparse.eye_array(rows.shape[1]), rows)
        else:
            self._inverse = np.linalg.pinv(dense(rows), rcond=RANK_TOLERANCE)

    def least_norm(self, targets: Array) -> Array:
        """The shortest step that changes the held rows by ``targets``: the paper's s^c."""
        step, remaining = self.active.to_bounds(targets)
        if self._kkt is None:
            step[self.active.free] = self._inverse @ remaining
        else:
            step[self.active.free] = self._kkt.solve(np.zeros(self._kkt.size), remaining)[0]
        return step

    def least_squares(self, gradient: Array) -> Array:
        """The multipliers that leave the least of ``gradient``."""
        return self.active.duals(gradient, self._multipliers(gradient[self.active.free]))

    def project(self, vector: Array) -> Array:
        """The part of ``vector`` that leaves the held rows unchanged: the paper's P."""
        projected, free = np.zeros(vector.size), vector[self.active.free]
        projected[self.active.free] = free - self._multipliers(free) @ self._rows
        return projected

    def _multipliers(self, gradient: Array) -> Array:
        if self._kkt is None:
            return gradient @ self._inverse
        return self._kkt.solve(gradient, np.zeros(self._rows.shape[0]))[1]


def null_space(active: ActiveSet) -> tuple[Array, Array]:
    """Orthonormal bases of the steps that keep the held rows, and of the rest."""
    rows = dense(active.jacobian)
    _, singular_values, directions = np.linalg.svd(rows)
    rank = int((singular_values > RANK_TOLERANCE).sum())
    bases = np.zeros((active.free.size, rows.shape[1]))
    bases[active.free] = directions.T
    return bases[:, rank:], np.hstack([bases[:, :rank], np.eye(active.free.size)[:, ~active.free]])


def solve_direct(hessian: Any, active: ActiveSet) -> Solution | None:
    """Solves the KKT system of an active set; ``None`` if it has no minimiser."""
    gradient, free = active.linear.gradient, active.free
    if sparse.issparse(hessian):
        kkt = SparseKKT(hessian[free][:, free], active.jacobian)
        if not kkt.is_convex:
            return None
        step, remaining = active.to_bounds(active.targets)
        step[free], negated = kkt.solve(-(gradient + hessian @ step)[free], remaining)
        return Solution(step, active.duals(gradient + hessian @ step, -negated))
    projector, basis = Projector(active), null_space(active)[0]
    step = projector.least_norm(active.targets)
    if basis.size:
        try:
            factors = linalg.cho_factor(basis.T @ hessian @ basis)
        except linalg.LinAlgError:
            return None
        step -= basis @ linalg.cho_solve(factors, (gradient + hessian @ step) @ basis)
    return Solution(step, projector.least_squares(gradient + hessian @ step))
