"""Bends a step along the constraints' curvature: as that was learned, and as a trial shows it.

Without it, the merit function rejects good steps near a solution (the Maratos effect).
"""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.curvature import Curvature


def first_arc(search: LineSearch, curvature: Curvature) -> Array | None:
    """The arc for the first trial. It costs a subproblem, which a large model is spared."""
    origin, change = search.origin, search.step.direction
    if not (origin.model.boxes and origin.model.is_small and origin.constraints.size):
        return None
    outputs = curvature.expected_outputs(origin, change, search.linear.sizes)
    try:
        _, expected = origin.model.problem.algebra.values(np.append(origin.x + change, outputs))
    except EvaluationError:
        return None
    return _arc(search, _beyond_tangent(origin, change, expected), 1.0)


def bend(search: LineSearch, trial: Point, alpha: float) -> tuple[Array, float] | None:
    """The arc after a trial was rejected, and the merit to be expected on it."""
    origin, step, reached = search.origin, search.step, search.merit(trial)
    rise = alpha * origin.derivatives.gradient @ step.direction
    charge = search.level - alpha * search.gain - rise - origin.objective
    if reached - trial.objective <= charge + search.round_off:
        return None
    missed = _beyond_tangent(origin, trial.x - origin.x, trial.constraints)
    if (arc := _arc(search, missed, alpha)) is None:
        return None
    return arc, min(reached, float(trial.objective - step.duals[origin.x.size :] @ missed + charge))


def _beyond_tangent(origin: Point, change: Array, constraints: Array) -> Array:
    return constraints - origin.constraints - origin.derivatives.jacobian @ change


def _arc(search: LineSearch, missed: Array, alpha: float) -> Array | None:
    """What to add to the step, times alpha squared, if constraints also change by ``missed``."""
    step = search.step
    if step.resolve is None or not (missed.any() and np.isfinite(missed).all()):
        return None
    if (corrected := step.resolve(missed / alpha**2)) is None:
        return None
    arc = corrected.direction - step.direction
    return arc if 0 < alpha * largest(arc / search.linear.sizes) <= step.length else None
