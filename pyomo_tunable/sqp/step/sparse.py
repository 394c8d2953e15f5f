"""The subproblem with a sparse Hessian: an LDL solve, and a QP if the active set is wrong."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import largest
from pyomo_tunable.sqp.barrier.inertia import InertiaCorrection
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution
from pyomo_tunable.sqp.step.kkt import SparseKKT
from pyomo_tunable.sqp.step.qp import solve_qp

# A step longer than this many radii is computed again with more curvature.
EXACT_REACH, ESTIMATED_REACH = 1000.0, 10.0
MAX_SHIFTS = 4


def solve_sparse(hessian: Any, exact: bool, guess: ActiveSet, radius: float) -> Solution | None:
    """The sparse ``BackEnd``.

    It shifts the Hessian only as far as the guess needs; further if the step is then no good.
    """
    linear, identity = guess.linear, sparse.eye_array(guess.linear.size, format="csc")
    reach = (EXACT_REACH if exact else ESTIMATED_REACH) * max(radius, linear.violation)
    damping, most, active, solution = 0.0, guess.slope / radius, guess, None
    for _ in range(MAX_SHIFTS):
        kkt = _kkt(hessian + damping * identity, active)
        if (shift := InertiaCorrection(most / linear.size).shift(kkt.is_convex_with)) is None:
            return None
        shift += damping
        shifted = hessian + shift * identity
        if (solution := _on_active_set(kkt, shifted, active)) is None:
            rough = solve_qp(shifted, linear.gradient, linear.jacobian, linear.lower, linear.upper)
            if rough is None:
                return None
            found = ActiveSet(linear, rough.duals)
            solution = _on_active_set(_kkt(shifted, found), shifted, found) or rough
        step = solution.step
        descends = step @ (shifted @ step) >= 0 or linear.gradient @ step < 0
        if descends and (largest(step) <= reach or shift >= most):
            break
        damping = min(max(100 * shift, most / linear.size), most) if descends else shift
        active = ActiveSet(linear, np.zeros(guess.held.size))
    return solution


def _kkt(hessian: Any, active: ActiveSet) -> SparseKKT:
    return SparseKKT(hessian[active.free][:, active.free], active.jacobian)


def _on_active_set(kkt: SparseKKT, hessian: Any, active: ActiveSet) -> Solution | None:
    """The solution of the paper's KKT system, if that solves the subproblem."""
    if not kkt.is_convex:
        return None
    gradient, free = active.linear.gradient, active.free
    step, remaining = active.to_bounds(active.targets)
    step[free], negated = kkt.solve(-(gradient + hessian @ step)[free], remaining)
    return active.confirmed(Solution(step, active.duals(gradient + hessian @ step, -negated)))
