"""What speaks for each verdict. None of it depends on the model's units."""

import numpy as np

from pyomo_tunable.arrays import EPSILON, largest
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.optimality import NOISE_SPAN, output_noise, violations
from pyomo_tunable.sqp.search.line_search import LineSearch

# Steps to a zero without curvature shrink slowly. There, this short a step is evidence too, if it
# takes away much of an objective whose slope has fallen to this share of its size.
SHORT_STEP, VANISHED = 1e-3, 1e-10
# A step, or a residual, below this share of its size is the round-off of a linear solve.
ROUND_OFF = 1e-12
NEARLY_STATIONARY = 1e-4
# A violation that falls by less than this share per unit of step length is stationary.
STATIONARY_VIOLATION = 1e-6
NEARLY_STATIONARY_VIOLATION = 1e-2
# The multiple of its first size at which a variable, or the objective, has run away.
DIVERGING = 1e20


def is_stationary(iterate: Iterate, search: LineSearch | None) -> bool:
    """Whether the residuals are negligible; or small, and the step that they ask for negligible."""
    if iterate.converged or not iterate.settled or search is None or search.is_cut:
        return iterate.converged
    point, length = iterate.point, search.step.length
    # Curvature learned elsewhere can make a step short, so that needs a second witness.
    nears_zero = abs(point.objective) <= 10 * search.gain + EPSILON * iterate.scales.objective
    if length <= min(iterate.tolerance, SHORT_STEP / 10):
        witness = (
            nears_zero
            or search.is_newton
            or point.model.has_estimates
            or iterate.local_stationarity <= NEARLY_STATIONARY
        )
    else:
        witness = nears_zero and length <= SHORT_STEP and iterate.stationarity <= VANISHED
    # A size may be far too large. So a step counts against the variable, unless that tends to 0.
    step, end = np.abs(search.step.direction), np.abs(point.x + search.step.direction)
    slack = max(ROUND_OFF, length * SHORT_STEP) * iterate.linear.sizes
    return witness and bool(((step <= SHORT_STEP * end + slack) | (end < np.abs(point.x))).all())


def is_step_futile(iterate: Iterate, search: LineSearch | None) -> bool:
    """Whether the constraints are met, and the step is too short to matter or has proved so."""
    is_met = (violations(iterate.point) <= iterate.wanted_violations).all()
    return (
        search is not None
        and (search.is_futile or search.step.length <= ROUND_OFF)
        and bool(is_met)
    )


def objective_noise(iterate: Iterate) -> float:
    """The least change in the optimal objective that the simulators' noise lets one see."""
    weights = np.abs(iterate.point.output_weights(1.0, iterate.multipliers))
    return NOISE_SPAN * float(weights @ output_noise(iterate.point))


def objective_resolution(iterate: Iterate) -> float:
    """The same, with round-off."""
    point = iterate.point
    weights = np.abs(point.output_weights(1.0, iterate.multipliers))
    terms = abs(point.objective) + weights @ np.abs(point.outputs)
    terms += np.abs(point.derivatives.gradient) @ np.abs(point.x)
    return objective_noise(iterate) + 10 * EPSILON * float(terms)


def is_gain_unresolved(iterate: Iterate, search: LineSearch | None) -> bool:
    """Whether the iterate is feasible, and the step would gain too little to be seen."""
    if search is None or search.is_cut or not iterate.feasible:
        return False
    point, resolution = iterate.point, objective_resolution(iterate)
    gain = -float(point.derivatives.gradient @ search.step.direction)
    # Too much curvature in the model would hide a gain, but not the slope that leads to it.
    slope_fits = iterate.stationarity**2 * iterate.scales.objective <= 100 * resolution
    owed = float(np.abs(iterate.multipliers) @ violations(point))
    return slope_fits and gain <= resolution + owed


def is_violation_stationary(
    iterate: Iterate, search: LineSearch | None, nearly: bool = False
) -> bool:
    """Whether the iterate is infeasible, and no step can make it much less so."""
    if iterate.feasible or search is None or search.step.attainable is None:
        return False
    weights = search.merit.weights
    missed = float(weights @ violations(iterate.point))
    if nearly:
        return search.step.attainable <= NEARLY_STATIONARY_VIOLATION * missed
    # A distant constraint also yields little per step, but at its full slope.
    slope = largest(weights * iterate.linear.row_norms) or np.inf
    return search.step.attainable <= STATIONARY_VIOLATION * min(missed, slope)


def has_diverged(iterate: Iterate, first: Iterate) -> bool:
    """Whether a feasible iterate is lower than the first one, and beyond all proportion to it."""
    fall = first.point.objective - iterate.point.objective
    size = max(first.scales.objective, abs(first.point.objective)) or np.inf
    problem, move = iterate.point.model.problem, iterate.point.x - first.point.x
    is_open = np.isinf(np.where(move > 0, problem.upper, problem.lower))
    distance = largest(move * is_open / first.scales.variables)
    # A steep objective may fall that far on the way to a constraint, but not for long.
    has_plunged = fall / size > DIVERGING and (distance > 1e3 or fall / size > DIVERGING**5)
    return iterate.feasible and fall > 0 and distance > 0 and (distance > DIVERGING or has_plunged)
