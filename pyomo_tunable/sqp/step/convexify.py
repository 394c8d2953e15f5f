"""Makes a Hessian positive definite while changing the step as little as possible."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.kkt import Projector, SparseKKT, null_space

# Eigenvalues below this share of the largest entry are indistinguishable from zero.
FLAT = 1e-13
# Curvature across the active rows only has to keep the QP solver's factorisation accurate.
CROSS_CONDITION = 1e-8
# Sparse problems: the curvatures tried across active rows, relative to the Hessian's largest entry,
# the most entries of such a row, and the ratio of successive shifts.
STIFFNESSES = (0.0, 1e-4, 1e-2, 1.0, 1e2)
LONGEST_ROW = 100
SHIFT_GROWTH = 8.0


def convexify_dense(
    hessian: Array, active: ActiveSet, slope: float, radius: float, exact: bool
) -> Array:
    """A positive definite matrix with the same step as ``hessian`` where that has one.

    On the null space of the active rows, negative eigenvalues are mirrored, and small ones raised
    so that a gradient of size ``slope`` moves no further than ``radius``. An ``exact`` Hessian that
    is positive definite there is left alone. Adding curvature across the rows, which makes the
    whole matrix definite, changes no step that keeps them.
    """
    along, across = null_space(active)
    reduced, coupling = along.T @ hessian @ along, along.T @ hessian @ across
    normal_step = Projector(active).least_norm(active.targets)
    slope += largest(hessian @ normal_step @ along) / max(1, largest(normal_step))
    tiny = FLAT * largest(hessian)
    floor = max(slope / radius, tiny) or 1e-8
    values, vectors = np.linalg.eigh(reduced)
    if not (exact and (values > tiny).all()):
        values = np.maximum(np.abs(values), floor)
    passed_on = (vectors.T @ coupling) / np.sqrt(values)[:, None]
    rest, rest_vectors = np.linalg.eigh(across.T @ hessian @ across - passed_on.T @ passed_on)
    least = CROSS_CONDITION * max(largest(values), largest(passed_on) ** 2, largest(rest), 1.0)
    rest = np.where(exact & (rest > least), rest, np.maximum(np.abs(rest), max(floor, least)))
    first = along @ vectors * np.sqrt(values) + across @ passed_on.T
    second = across @ rest_vectors * np.sqrt(rest)
    return first @ first.T + second @ second.T


def convexify_sparse(hessian: Any, active: ActiveSet, shift: float) -> Any:
    """A sparse matrix that is positive definite on the null space of the equalities.

    At least ``shift`` times the identity is added, and as much as the active set needs. What the
    other directions need is added across the active inequalities, where it changes no step that
    keeps them.
    """
    linear, free = active.linear, active.free
    identity = sparse.eye_array(linear.size, format="csc")
    shift = least_shift(hessian[free][:, free], active.jacobian, shift)
    rows = sparse.vstack([identity, linear.jacobian], format="csr")
    equalities = rows[linear.is_equality]
    held = rows[active.held & ~linear.is_equality & (np.diff(rows.indptr) <= LONGEST_ROW)]
    across, convex = held.T @ held, hessian + shift * identity
    for stiffness in STIFFNESSES if held.nnz else ():
        stiffened = convex + stiffness * largest(hessian.data) * across
        if SparseKKT(stiffened, equalities).is_convex:
            return stiffened
    return hessian + least_shift(hessian, equalities, shift) * identity


def least_shift(hessian: Any, rows: Any, shift: float) -> float:
    """The multiple of I, from ``shift`` up, that makes ``hessian`` definite where rows vanish."""
    identity = sparse.eye_array(hessian.shape[0], format="csc")
    enough = 2 * largest(abs(hessian).sum(axis=0))
    while shift <= enough and not SparseKKT(hessian + shift * identity, rows).is_convex:
        shift = max(SHIFT_GROWTH * shift, 1e-8 * enough, 1e-10)
    return shift


def negative_curvature(hessian: Array, active: ActiveSet) -> Array | None:
    """A direction along the active rows in which ``hessian`` is clearly negative."""
    along = null_space(active)[0]
    values, vectors = np.linalg.eigh(along.T @ hessian @ along)
    if values.size == 0 or values[0] >= -1e-6 * largest(hessian):
        return None
    return along @ vectors[:, 0]
