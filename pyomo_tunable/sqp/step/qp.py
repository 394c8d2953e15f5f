"""Quadratic programs, whose rows are the variables and then a Jacobian's."""

from typing import Any

import daqp
import numpy as np
import piqp
from scipy import sparse

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.evaluation.deadline import check_time
from pyomo_tunable.sqp.static_ldl import is_thin
from pyomo_tunable.sqp.step.active_set import Solution
from pyomo_tunable.sqp.step.barrier_qp import USABLE_ERROR, solve_by_barrier

DAQP_EQUALITY, DAQP_INFINITY = 5, 1e30
# PIQP cannot be interrupted, so this also limits the time by which it can overrun.
PIQP_ITERATIONS = 100
# Bounds so distant that no sensible step meets them only spoil an interior starting point.
DISTANT_BOUND = 1e8


def solve_qp(
    hessian: Any,
    gradient: Array,
    jacobian: Any,
    lower: Array,
    upper: Array,
    is_definite: bool = False,
) -> Solution | None:
    """The solution, by the first of three methods that finds one; ``None`` if there is none.

    DAQP takes a dense Hessian that ``is_definite``, and finds even a degenerate vertex exactly.
    PIQP takes the others, unless their factors fill in. The barrier method is slower where they do
    not, but it pivots, expects negative curvature, and heeds the time limit.
    """
    check_time()
    if is_definite and (solution := _by_daqp(hessian, gradient, jacobian, lower, upper)):
        return solution
    lower = np.where((lower < upper) & (lower < -DISTANT_BOUND), -np.inf, lower)
    upper = np.where((lower < upper) & (upper > DISTANT_BOUND), np.inf, upper)
    if not sparse.issparse(jacobian) or _has_thin_factor(hessian, jacobian):
        solution, seems_inconsistent = _by_piqp(hessian, gradient, jacobian, lower, upper)
        # PIQP calls some feasible problems inconsistent, so DAQP must have failed too.
        if solution or (seems_inconsistent and is_definite and not sparse.issparse(jacobian)):
            return solution
    return solve_by_barrier(hessian, gradient, jacobian, lower, upper)


def _has_thin_factor(hessian: Any, jacobian: Any) -> bool:
    below = [sparse.tril(hessian, -1) + sparse.eye_array(hessian.shape[0]), None]
    return is_thin(sparse.block_array([below, [jacobian, sparse.eye_array(jacobian.shape[0])]]))


def _by_daqp(
    hessian: Array, gradient: Array, jacobian: Any, lower: Array, upper: Array
) -> Solution | None:
    scale = largest(hessian)
    step, _, flag, info = daqp.solve(
        np.ascontiguousarray(hessian / scale),
        gradient / scale,
        np.ascontiguousarray(dense(jacobian)),
        np.minimum(upper, DAQP_INFINITY),
        np.maximum(lower, -DAQP_INFINITY),
        np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc),
        primal_tol=1e-12,
        dual_tol=1e-14,
        eps_prox=0,
    )
    if flag < 1 or not np.isfinite(step).all():
        return None
    return Solution(np.array(step), -scale * np.array(info["lam"]))


def _by_piqp(
    hessian: Any, gradient: Array, jacobian: Any, lower: Array, upper: Array
) -> tuple[Solution | None, bool]:
    """The solution if it finds one, and whether it takes the rows to be inconsistent."""
    size = gradient.size
    equal = lower == upper
    equalities = np.flatnonzero(equal[size:])
    ranges = np.flatnonzero((~equal & (np.isfinite(lower) | np.isfinite(upper)))[size:])
    is_sparse = sparse.issparse(jacobian)
    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    matrix: Any = sparse.csc_matrix if is_sparse else np.asfortranarray
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = PIQP_ITERATIONS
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
        max(result.info.primal_res, result.info.dual_res, result.info.mu) < USABLE_ERROR
    )
    if not (status == piqp.PIQP_SOLVED or nearly):
        return None, status == piqp.PIQP_PRIMAL_INFEASIBLE
    duals = np.zeros(lower.size)
    duals[:size] = result.z_bl - result.z_bu
    duals[size + equalities] = -result.y
    duals[size + ranges] = result.z_l - result.z_u
    # An interior point has no zero multipliers: a row is active if its multiplier beats its slack.
    values = np.concatenate([result.x, jacobian @ result.x])
    slack = np.where(duals > 0, values - lower, upper - values)
    duals = np.where(equal | (np.abs(duals) > slack), duals, 0.0)
    return Solution(np.array(result.x), duals), False
