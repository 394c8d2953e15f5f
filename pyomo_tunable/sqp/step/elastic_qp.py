"""The subproblem with prices on the constraints' violations, which always has a solution."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.sqp.barrier.inertia import InertiaCorrection
from pyomo_tunable.sqp.step.active_set import Solution
from pyomo_tunable.sqp.step.kkt import SparseKKT
from pyomo_tunable.sqp.step.matrix_free import ProjectedCG
from pyomo_tunable.sqp.step.projection import Polyhedron
from pyomo_tunable.sqp.step.qp import solve_qp
from pyomo_tunable.sqp.step.structured import StructuredHessian
from pyomo_tunable.sqp.step.subproblem import Linearization

# The most constraints whose slacks are columns of a dense matrix.
DENSE_SLACKS = 50


def without_curvature(hessian: Any) -> Any:
    """The zero matrix in place of ``hessian``."""
    return 0 * hessian if isinstance(hessian, np.ndarray) else sparse.csr_array(hessian.shape)


def with_curvature(hessian: Any, floor: float) -> Any:
    """``hessian`` made convex, for a step that is about ``1 / floor`` long where it is flat.

    An operator stays as it is, since conjugate gradients stop at a flat direction.
    """
    size = hessian.shape[0]
    if isinstance(hessian, np.ndarray):
        values, vectors = np.linalg.eigh(hessian)
        return vectors * np.maximum(np.abs(values), floor) @ vectors.T
    if not sparse.issparse(hessian):
        return hessian
    least, identity = floor / size, sparse.eye_array(size)
    kkt = SparseKKT(hessian + least * identity, sparse.csr_array((0, size)))
    return hessian + (least + (InertiaCorrection(least).shift(kkt.is_convex_with) or 0)) * identity


def solve_elastic(
    hessian: Any, gradient: Array, linear: Linearization, prices: Array, radius: float
) -> Solution | None:
    """Minimises a convex QP's objective plus ``prices`` times the violations, within ``radius``.

    Each constraint gets two slacks. The units are the radius and the largest cost.
    """
    size, count = linear.size, prices.size
    identity, slacks = sparse.eye_array(count), np.zeros(2 * count)
    jacobian = sparse.hstack([sparse.csr_array(linear.jacobian), identity, -identity], format="csr")
    (least, low), (most, high) = (
        np.split(end / radius, [size]) for end in (linear.lower, linear.upper)
    )
    # No step changes a row by 2 * size. A row that is further off would only enlarge its slack.
    low, high = np.minimum(low, 2 * size), np.maximum(high, -2 * size)
    # The price of a row that no step can violate would only drown the others.
    matters = (low > -(size**0.5)) | (high < size**0.5)
    cost = max(largest(prices * matters), largest(gradient), 1e-300)
    prices = np.minimum(prices, cost)
    costs = np.concatenate([gradient, prices, prices]) / cost
    lower = np.concatenate([np.maximum(least, -1.0), slacks, low])
    upper = np.concatenate([np.minimum(most, 1.0), slacks + np.inf, high])
    own = sparse.eye_array(size, costs.size, format="csr") * np.sqrt(radius / cost)
    solution: Solution | None
    if isinstance(hessian, StructuredHessian):
        start = np.concatenate([np.zeros(size), np.maximum(low, 0), np.maximum(-high, 0)])
        padded = hessian.through(own)
        feasible = Polyhedron.of(jacobian, lower, upper)
        solution = ProjectedCG(padded, costs, feasible, start, 1.0).run(exact=False)
    elif sparse.issparse(linear.jacobian) or count > DENSE_SLACKS:
        solution = solve_qp(own.T @ sparse.csr_array(hessian) @ own, costs, jacobian, lower, upper)
    else:
        matrix = np.pad(dense(hessian) * (radius / cost), (0, slacks.size))
        solution = solve_qp(matrix, costs, jacobian.toarray(), lower, upper)
    if solution is None:
        return None
    bound_duals = solution.duals[:size]
    at_radius = np.where(bound_duals > 0, least < -1, most > 1)
    duals = np.append(np.where(at_radius, 0, bound_duals), solution.duals[costs.size :])
    return Solution(radius * solution.step[:size], cost * duals)
