"""Bends a rejected step along the constraints' curvature.

Without it, the merit function rejects good steps near a solution (the Maratos effect).
"""

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.search.line_search import LineSearch


def bend(search: LineSearch, trial: Point, alpha: float) -> tuple[Array, float] | None:
    """The arc to add to the step, times alpha squared, and the merit to be expected on it."""
    origin, step, reached = search.origin, search.step, search.merit(trial)
    change = alpha * step.direction
    linearized = search.level - alpha * search.gain - origin.derivatives.gradient @ change
    charge = linearized - origin.objective
    if step.resolve is None or reached - trial.objective <= charge + search.round_off:
        return None
    missed = trial.constraints - origin.constraints - origin.derivatives.jacobian @ change
    if (corrected := step.resolve(missed / alpha**2)) is None:
        return None
    arc = corrected.direction - step.direction
    if not 0 < alpha * largest(arc / search.linear.sizes) <= step.length:
        return None
    return arc, min(reached, trial.objective - step.duals[origin.x.size :] @ missed + charge)
