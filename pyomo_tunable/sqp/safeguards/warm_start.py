"""Tells a start near a solution, which a barrier would only push away from its bounds."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import largest
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.kkt import solve_direct

# A row touches its bound within this scaled distance.
TOUCHING = 1e-5
# The most that a warm start leaves: of the scaled gradient, or of the step and wrong multipliers.
WARM = 1e-2


def if_warm(iterate: Iterate, stepper: Stepper) -> Iterate | None:
    """The iterate with multipliers for the rows that it touches, if it is nearly optimal."""
    linear = iterate.linear
    if linear.violation > TOUCHING:
        return None
    if _is_balanced(iterate):
        return iterate
    touched = ActiveSet(linear, 1.0 * (linear.lower >= -TOUCHING) - (linear.upper <= TOUCHING))
    iterate = stepper.assess(iterate.point, touched.sides * np.finfo(float).tiny)
    if _is_balanced(iterate):
        return iterate
    # Where the gradient itself vanishes, only Newton's step can tell.
    hessian, _ = stepper.hessian(iterate, as_matrix=False)
    newton = None if isinstance(hessian, LinearOperator) else solve_direct(hessian, touched)
    if newton is None:
        return None
    pulls = np.abs(newton.duals - touched.with_right_signs(newton.duals)).sum()
    return iterate if max(largest(newton.step), pulls) <= WARM else None


def _is_balanced(iterate: Iterate) -> bool:
    linear = iterate.linear
    residual = linear.residual(linear.scale_duals(iterate.duals))
    return max(iterate.stationarity, float(np.abs(residual).sum())) <= WARM
