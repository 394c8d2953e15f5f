"""At a standstill, corrects the sizes of variables that the point shows to be far off."""

import numpy as np

from pyomo_tunable.arrays import Array, Mask
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.scaling.equilibration import largest_terms, reciprocal
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import evidence

FAR_OFF = 1e3
# An effect stands out if it is this multiple of the noise.
CLEAR_OF_NOISE = 30.0
MAX_RESIZINGS = 3


class Resizing:
    """Enlarges variables too small to mend a violation or to beat noise, and shrinks tiny ones."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if self._count >= MAX_RESIZINGS:
            return None
        point, sizes, problem = iterate.point, iterate.linear.sizes, iterate.point.model.problem
        widths = problem.upper - problem.lower
        if evidence.is_violation_stationary(iterate, search, nearly=True):
            wanted = np.minimum(_sizes_to_mend(iterate), widths)
            wrong = wanted > FAR_OFF * sizes
        elif evidence.is_stationary(iterate, search) or evidence.is_gain_unresolved(
            iterate, search
        ):
            wanted = np.minimum(sizes * CLEAR_OF_NOISE, widths)
            wrong = _is_drowned(stepper, iterate) & (wanted > 3 * sizes)
        else:
            wanted = np.abs(point.x)
            one_signed = (problem.lower >= 0) | (problem.upper <= 0)
            inside = (problem.lower < point.x) & (point.x < problem.upper)
            is_tiny = (evidence.ROUND_OFF * sizes < wanted) & (FAR_OFF * wanted < sizes)
            wrong = one_signed & inside & is_tiny & iterate.feasible
        if not wrong.any():
            return None
        self._count += 1
        stepper.scaling.restate(wrong, wanted)
        stepper.restart()
        return point.model.differentiated_at(point.x)


def _is_drowned(stepper: Stepper, iterate: Iterate) -> Mask:
    """The inputs without a derivative whose effect over their whole size is lost in noise."""
    point, linear, noise = iterate.point, iterate.linear, evidence.objective_noise(iterate)
    is_estimated = np.zeros(linear.size, dtype=bool)
    for block in point.model.problem.blocks:
        is_estimated[block.inputs] |= block.value is not None and block.jacobian is None
    if not (noise and is_estimated.any() and point.model.is_small):
        return is_estimated & False
    pulls = np.abs(iterate.multipliers) @ abs(point.derivatives.jacobian)
    slopes = np.maximum(np.abs(point.derivatives.gradient), pulls) * linear.sizes
    curvatures = np.abs(np.diag(stepper.hessian(iterate, as_matrix=True)[0])) * linear.unit
    return is_estimated & (np.maximum(slopes, curvatures) < CLEAR_OF_NOISE * noise)


def _sizes_to_mend(iterate: Iterate) -> Array:
    """For each variable, the shortest move that would remove the violation of some row.

    Rows whose slopes have faded on the way here are left out: their violation is at a minimum.
    """
    missed, slopes = violations(iterate.point), abs(iterate.point.derivatives.jacobian)
    is_open = missed > iterate.wanted_violations
    is_open &= largest_terms(slopes, iterate.linear.sizes) * FAR_OFF >= iterate.scales.steepest_rows
    return reciprocal(largest_terms(slopes.T, reciprocal(missed * is_open, 0.0)), 0.0)
