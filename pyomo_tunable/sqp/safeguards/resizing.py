"""At a standstill, corrects the sizes of variables that the point shows to be far off."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.scaling.equilibration import largest_terms, reciprocal
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import evidence

FAR_OFF = 1e3
MAX_RESIZINGS = 5


class Resizing:
    """Enlarges variables too small to mend a violation, and shrinks those that rest far inside."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if iterate.converged or self._count >= MAX_RESIZINGS:
            return None
        point, sizes, problem = iterate.point, iterate.linear.sizes, iterate.point.model.problem
        if evidence.is_violation_stationary(iterate, search, nearly=True):
            wanted = np.minimum(_sizes_to_mend(iterate), problem.upper - problem.lower)
            wrong = wanted > FAR_OFF * sizes
        else:
            wanted = np.abs(point.x)
            one_signed = (problem.lower >= 0) | (problem.upper <= 0)
            inside = (problem.lower < point.x) & (point.x < problem.upper)
            wrong = (
                one_signed
                & inside
                & (evidence.ROUND_OFF * sizes < wanted)
                & (FAR_OFF * wanted < sizes)
            )
            wrong &= iterate.feasible and not evidence.is_stationary(iterate, search)
        if not wrong.any():
            return None
        self._count += 1
        stepper.scaling.restate(wrong, wanted)
        stepper.restart()
        return point.model.differentiated_at(point.x)


def _sizes_to_mend(iterate: Iterate) -> Array:
    """For each variable, the shortest move that would remove the violation of some row.

    Rows whose slopes have faded on the way here are left out: their violation is at a minimum.
    """
    missed, slopes = violations(iterate.point), abs(iterate.point.derivatives.jacobian)
    is_open = missed > iterate.wanted_violations
    is_open &= largest_terms(slopes, iterate.linear.sizes) * FAR_OFF >= iterate.scales.steepest_rows
    return reciprocal(largest_terms(slopes.T, reciprocal(missed * is_open, 0.0)), 0.0)
