"""Linear algebra on an active set: projections and the direct KKT solve."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.sqp.factorization import Entries, SaddlePoint
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution

# Singular values of the normalised rows below this belong to redundant rows.
RANK_TOLERANCE = 1e-10
# Lets a sparse KKT matrix with redundant rows or flat directions be factorised.
REGULARIZATION = 1e-10


class SparseKKT:
    """An LDL factorisation of [[H, A'], [A, 0]].

    ``is_convex`` says that H is positive semidefinite on A's null space, by the inertia.
    """

    def __init__(self, hessian: Any, rows: Any) -> None:
        self._count, self.size = rows.shape
        self._hessian = Entries.of(sparse.csc_array(hessian)).lower_triangle()
        self._rows = Entries.of(sparse.csc_array(rows))
        self._matrix = SaddlePoint()
        self.shift(0.0)

    def shift(self, shift: float) -> None:
        """Factorises anew, with ``shift`` times the identity added to the first H."""
        for self._regularization in (0.0, REGULARIZATION):
            diagonal = np.full(self.size, shift + self._regularization)
            self._excess = self._matrix.factorize(
                self._hessian, diagonal, self._rows, self._count, self._regularization
            )
            if not self._matrix.is_singular:
                break
        self.is_convex = self._excess == 0

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solves the system. Iterative refinement removes the regularisation."""
        if self._excess is None:
            return np.zeros(self.size), np.zeros(self._count)
        signs = np.repeat([1.0, -1.0], [self.size, self._count])
        return self._matrix.solve(top, bottom, self._regularization * signs)


class _Decomposition:
    """The singular value decomposition of an active set's rows, cut off at their rank."""

    def __init__(self, rows: Array) -> None:
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        self.directions = right[values > RANK_TOLERANCE].T
        kept = values > RANK_TOLERANCE * values.max(initial=0.0)
        self.inverse = right[kept].T / values[kept] @ left[:, kept].T


def _decomposition(active: ActiveSet) -> _Decomposition:
    return active.remembered("svd", lambda: _Decomposition(dense(active.jacobian)))


class Projector:
    """Least-squares solves with the rows of an active set, which may be redundant."""

    def __init__(self, active: ActiveSet) -> None:
        self.active = active

    def least_norm(self, targets: Array) -> Array:
        """The shortest step that changes the held rows by ``targets``: the paper's s^c."""
        step, remaining = self.active.to_bounds(targets)
        if (kkt := self._kkt()) is None:
            step[self.active.free] = _decomposition(self.active).inverse @ remaining
        else:
            step[self.active.free] = kkt.solve(np.zeros(kkt.size), remaining)[0]
        return step

    def least_squares(self, gradient: Array) -> Array:
        """The multipliers that leave the least of ``gradient``."""
        return self.active.duals(gradient, self._multipliers(gradient[self.active.free]))

    def project(self, vector: Array) -> Array:
        """The part of ``vector`` that leaves the held rows unchanged: the paper's P."""
        projected, free = np.zeros(vector.size), vector[self.active.free]
        projected[self.active.free] = free - self._multipliers(free) @ self.active.jacobian
        return projected

    def _multipliers(self, gradient: Array) -> Array:
        zeros = np.zeros(np.count_nonzero(self.active.constraints))
        if not (zeros.size and gradient.any()):
            return zeros
        if (kkt := self._kkt()) is None:
            return gradient @ _decomposition(self.active).inverse
        return kkt.solve(gradient, zeros)[1]

    def _kkt(self) -> SparseKKT | None:
        rows = self.active.jacobian
        if not sparse.issparse(rows) or rows.shape[0] * rows.shape[1] <= 10 * rows.nnz:
            return None
        identity = sparse.eye_array(rows.shape[1])
        return self.active.remembered("projection", lambda: SparseKKT(identity, rows))


def null_space(active: ActiveSet) -> tuple[Array, Array]:
    """Orthonormal bases of the steps that keep the held rows, and of the rest."""

    def bases() -> tuple[Array, Array]:
        directions, free = _decomposition(active).directions, active.free
        count, rank = directions.shape
        basis = np.zeros((free.size, free.size))
        basis[free, :count] = np.roll(np.linalg.qr(directions, "complete")[0], -rank, axis=1)
        basis[~free, np.arange(count, free.size)] = 1.0
        return basis[:, : count - rank], basis[:, count - rank :]

    return active.remembered("bases", bases)


def sparse_kkt(hessian: Any, active: ActiveSet) -> SparseKKT:
    """The factorised KKT matrix of an active set."""
    return SparseKKT(hessian[active.free][:, active.free], active.jacobian)


def solve_factorized(kkt: SparseKKT, hessian: Any, active: ActiveSet) -> Solution | None:
    """``solve_direct`` for a sparse Hessian whose KKT matrix is at hand."""
    if not kkt.is_convex:
        return None
    gradient, free = active.linear.gradient, active.free
    step, remaining = active.to_bounds(active.targets)
    step[free], negated = kkt.solve(-(gradient + hessian @ step)[free], remaining)
    return Solution(step, active.duals(gradient + hessian @ step, -negated))


def solve_direct(hessian: Any, active: ActiveSet) -> Solution | None:
    """Solves the KKT system of an active set; ``None`` if it has no minimiser."""
    if sparse.issparse(hessian):
        return solve_factorized(sparse_kkt(hessian, active), hessian, active)
    gradient, projector, basis = active.linear.gradient, Projector(active), null_space(active)[0]
    step = projector.least_norm(active.targets)
    if basis.size:
        try:
            factors = linalg.cho_factor(basis.T @ hessian @ basis)
        except linalg.LinAlgError:
            return None
        step -= basis @ linalg.cho_solve(factors, (gradient + hessian @ step) @ basis)
    return Solution(step, projector.least_squares(gradient + hessian @ step))
