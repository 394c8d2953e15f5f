"""The subproblem for a Hessian that is known only by its products."""

from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import largest
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution
from pyomo_tunable.sqp.step.kkt import Projector


def solve_projected_cg(hessian: LinearOperator, active: ActiveSet, radius: float) -> Solution:
    """Minimises over the null space by conjugate gradients, using only Hessian products.

    A direction without positive curvature ends the iteration; if it is the first, it is followed
    for the length ``radius``.
    """
    projector = Projector(active)
    step = projector.least_norm(active.targets)
    gradient = active.linear.gradient + (hessian @ step if step.any() else 0.0)
    residual = projector.project(gradient)
    direction, square = -residual, float(residual @ residual)
    enough = max(1e-12 * square, 1e-30)
    for iteration in range(2 * step.size + 10):
        if square <= enough:
            break
        product = hessian @ direction
        curvature = direction @ product
        if curvature <= 1e-14 * (direction @ direction):
            if iteration == 0:
                step += radius / largest(direction) * direction
            break
        length = square / curvature
        step += length * direction
        gradient = gradient + length * product
        residual = projector.project(projector.project(gradient))
        square, before = float(residual @ residual), square
        direction = -residual + square / before * direction
    return Solution(step, projector.least_squares(gradient))
