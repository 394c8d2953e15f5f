"""Where the violation is stationary, enlarges the variables that are too small to mend it."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.scaling.equilibration import largest_terms, reciprocal
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.evidence import is_violation_stationary

FAR_OFF = 1e3
MAX_RESIZINGS = 3


class Resizing:
    """Without it, a variable that starts far too small can make a problem look infeasible."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if self._count >= MAX_RESIZINGS or not is_violation_stationary(
            iterate, search, nearly=True
        ):
            return None
        point, problem = iterate.point, iterate.point.model.problem
        wanted = np.minimum(_sizes_to_mend(iterate), problem.upper - problem.lower)
        if not (wrong := wanted > FAR_OFF * iterate.linear.sizes).any():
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
