"""Quadratic programs, by DAQP (dense) and PIQP (sparse, elastic or degenerate)."""

from typing import Any

import daqp
import numpy as np
import piqp
from scipy import sparse

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.sqp.step.active_set import Solution
from pyomo_tunable.sqp.step.barrier_qp import solve_by_barrier
from pyomo_tunable.sqp.step.subproblem import Linearization

DAQP_EQUALITY = 5
DAQP_INFINITY = 1e30
# An unfinished interior-point solution still makes a direction, which the line search will judge.
USABLE_RESIDUAL = 1e-4
# The most constraints whose slacks are columns of a dense matrix.
DENSE_SLACKS = 50


def solve_active_set(hessian: Array, linear: Linearization) -> Solution | None:
    """The QP's solution by a dual active-set method; ``None`` if it finds none."""
    scale = largest(hessian)
    step, _, flag, info = daqp.solve(
        np.ascontiguousarray(hessian / scale),
        linear.gradient / scale,
        np.ascontiguousarray(dense(linear.jacobian)),
        np.minimum(linear.upper, DAQP_INFINITY),
        np.maximum(linear.lower, -DAQP_INFINITY),
        np.where(linear.is_equality, DAQP_EQUALITY, 0).astype(np.intc),
        primal_tol=1e-12,
        dual_tol=1e-14,
        eps_prox=0,
    )
    if flag < 1 or not np.isfinite(step).all():
        return None
    return Solution(np.array(step), -scale * np.array(info["lam"]))


def solve_interior(hessian: Any, linear: Linearization) -> Solution | None:
    """The QP's solution by an interior-point method; ``None`` if it finds none."""
    return interior_point(hessian, linear.gradient, linear.jacobian, linear.lower, linear.upper)


def solve_elastic(
    hessian: Any, gradient: Array, linear: Linearization, prices: Array, radius: float
) -> Solution | None:
    """Minimises the QP's objective plus ``prices`` times the violations, within ``radius``."""
    size, count = linear.size, prices.size
    slacks = np.zeros(2 * count)
    if sparse.issparse(linear.jacobian) or count > DENSE_SLACKS:
        identity = sparse.eye_array(count)
        quadratic = sparse.block_diag(
            [sparse.csc_array(hessian), sparse.csc_array((2 * count, 2 * count))]
        )
        jacobian = sparse.hstack(
            [sparse.csr_array(linear.jacobian), identity, -identity], format="csr"
        )
    else:
        quadratic = np.pad(hessian, (0, 2 * count))
        jacobian = np.hstack([linear.jacobian, np.eye(count), -np.eye(count)])
    # Solved in units of the radius and of the largest cost, where PIQP's tolerances are meant.
    cost = max(largest(prices), largest(gradient), 1e-300)
    lower, upper = linear.lower / radius, linear.upper / radius
    solution = interior_point(
        quadratic * (radius / cost),
        np.concatenate([gradient, prices, prices]) / cost,
        jacobian,
        np.concatenate(
            [np.maximum(lower[:size], -1.0), slacks, np.minimum(lower[size:], 2 * size)]
        ),
        np.concatenate(
            [np.minimum(upper[:size], 1.0), slacks + np.inf, np.maximum(upper[size:], -2 * size)]
        ),
        is_feasible=True,
    )
    if solution is None:
        return None
    bound_duals = solution.duals[:size]
    at_radius = np.where(bound_duals > 0, lower[:size] < -1, upper[:size] > 1)
    duals = np.concatenate(
        [np.where(at_radius, 0, bound_duals), solution.duals[size + 2 * count :]]
    )
    return Solution(radius * solution.step[:size], cost * duals)


def interior_point(
    hessian: Any,
    gradient: Array,
    jacobian: Any,
    lower: Array,
    upper: Array,
    is_feasible: bool = False,
) -> Solution | None:
    """The solution of a QP whose rows are the variables and then the ``jacobian``'s."""
    size = gradient.size
    # Bounds so distant that no sensible step meets them only spoil the starting point.
    equal = lower == upper
    lower = np.where(~equal & (lower < -1e8), -np.inf, lower)
    upper = np.where(~equal & (upper > 1e8), np.inf, upper)
    equalities = np.flatnonzero(equal[size:])
    ranges = np.flatnonzero((~equal & (np.isfinite(lower) | np.isfinite(upper)))[size:])
    is_sparse = sparse.issparse(jacobian)
    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    matrix: Any = sparse.csc_matrix if is_sparse else np.asfortranarray
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = 100
    solver.setup(
        matrix(hessian),
        gradient,
        matrix(jacobian[equalities]),
        lower[size + equalities],
        matrix(jacobian[ranges]),
        lower[size + ranges],
        upper[size + ranges],
        lower[:size],
        upper[:size],
    )
    status, result = solver.solve(), solver.result
    nearly = status == piqp.PIQP_MAX_ITER_REACHED and (
        max(result.info.primal_res, result.info.dual_res, result.info.mu) < USABLE_RESIDUAL
    )
    if status == piqp.PIQP_PRIMAL_INFEASIBLE and not (is_feasible or is_sparse):
        return None  # as DAQP has found before
    if not (status == piqp.PIQP_SOLVED or nearly):
        # PIQP neither pivots nor expects negative curvature, and fails on some feasible problems.
        return solve_by_barrier(hessian, gradient, jacobian, lower, upper)
    duals = np.zeros(lower.size)
    duals[:size] = result.z_bl - result.z_bu
    duals[size + equalities] = -result.y
    duals[size + ranges] = result.z_l - result.z_u
    # An interior point has no zero multipliers: a row is active if its multiplier beats its slack.
    values = np.concatenate([result.x, jacobian @ result.x])
    slack = np.where(duals > 0, values - lower, upper - values)
    return Solution(np.array(result.x), np.where(equal | (np.abs(duals) > slack), duals, 0.0))
