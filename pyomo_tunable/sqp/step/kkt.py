"""Linear algebra on an active set: factorisations, projections and null spaces."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.sqp.factorization import Entries, SparseLDL
from pyomo_tunable.sqp.step.active_set import ActiveSet

# Singular values of the normalised rows below this belong to redundant rows.
RANK_TOLERANCE = 1e-10
# Lets a sparse KKT matrix with redundant rows or flat directions be factorised.
KKT_REGULARIZATION = 1e-10


class SparseKKT:
    """An LDL factorisation of [[H, A'], [A, 0]].

    ``is_convex`` says that H is positive semidefinite on A's null space, by the inertia.
    """

    def __init__(self, hessian: Any, rows: Any) -> None:
        self._count, self.size = rows.shape
        self._hessian = Entries.of(sparse.csc_array(hessian)).lower_triangle()
        self._rows = Entries.of(sparse.csc_array(rows))
        self._matrix = SparseLDL()
        self._factorize(0.0)

    def is_convex_with(self, shift: float) -> bool:
        """``is_convex``, once factorised with ``shift`` times the identity added to the first H."""
        if shift != self._shift:
            self._factorize(shift)
        return self.is_convex

    def _factorize(self, shift: float) -> None:
        for self._regularization in (0.0, KKT_REGULARIZATION):
            diagonal = np.full(self.size, shift + self._regularization)
            self._excess = self._matrix.factorize(
                self._hessian, diagonal, self._rows, self._count, self._regularization
            )
            if not self._matrix.is_singular:
                break
        self._shift: float = shift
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
