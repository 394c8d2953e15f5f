"""The subproblem with a dense Hessian: a null-space solve, and a QP if the active set is wrong."""

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution
from pyomo_tunable.sqp.step.convexify import convexify
from pyomo_tunable.sqp.step.kkt import Projector, null_space
from pyomo_tunable.sqp.step.qp import solve_qp


def solve_dense(hessian: Array, exact: bool, guess: ActiveSet, radius: float) -> Solution | None:
    """The dense ``BackEnd``."""
    linear, convex = guess.linear, convexify(hessian, guess, radius, exact)
    if not np.isfinite(convex).all():
        raise np.linalg.LinAlgError("The Hessian has overflowed.")
    if solution := _on_active_set(convex, guess):
        return solution
    rough = solve_qp(
        convex, linear.gradient, linear.jacobian, linear.lower, linear.upper, is_definite=True
    )
    return rough and (_on_active_set(convex, ActiveSet(linear, rough.duals)) or rough)


def _on_active_set(hessian: Array, active: ActiveSet) -> Solution | None:
    """The solution of the paper's KKT system, if that solves the subproblem."""
    gradient, projector, basis = active.linear.gradient, Projector(active), null_space(active)[0]
    step = projector.least_norm(active.targets)
    if basis.size:
        try:
            factors = linalg.cho_factor(basis.T @ hessian @ basis)
        except linalg.LinAlgError:
            return None
        step -= basis @ linalg.cho_solve(factors, (gradient + hessian @ step) @ basis)
    return active.confirmed(Solution(step, projector.least_squares(gradient + hessian @ step)))
