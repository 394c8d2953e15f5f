"""Makes a dense Hessian positive definite while changing the step as little as possible."""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.kkt import Projector, null_space

# Eigenvalues below this share of the largest entry are indistinguishable from zero.
FLAT = 1e-13
# Curvature across the active rows only has to keep the QP solver's factorisation accurate.
CROSS_CONDITION = 1e-8


def convexify(hessian: Array, active: ActiveSet, radius: float, exact: bool) -> Array:
    """A positive definite matrix with the same step as ``hessian`` where that has one.

    On the null space of the active rows, negative eigenvalues are mirrored, and small ones raised
    so that the remaining slope moves no further than ``radius``. An ``exact`` Hessian that
    is positive definite there is left alone. Adding curvature across the rows, which makes the
    whole matrix definite, changes no step that keeps them.
    """
    along, across = null_space(active)
    reduced, coupling = along.T @ hessian @ along, along.T @ hessian @ across
    normal_step = Projector(active).least_norm(active.targets)
    slope = active.slope + largest(hessian @ normal_step @ along) / max(1, largest(normal_step))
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


def negative_curvature(hessian: Array, active: ActiveSet) -> Array | None:
    """A direction along the active rows in which ``hessian`` is clearly negative."""
    along = null_space(active)[0]
    values, vectors = np.linalg.eigh(along.T @ hessian @ along)
    if values.size == 0 or values[0] >= -1e-6 * largest(hessian):
        return None
    return along @ vectors[:, 0]
