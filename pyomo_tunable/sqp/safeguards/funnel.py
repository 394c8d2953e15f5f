"""Keeps the violation from drifting far above what the search has reached.

The merit function alone would trade it for the objective, into a pole or onto a plateau.
"""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import constraint_noise, violations
from pyomo_tunable.sqp.search.line_search import LineSearch

# A violation may be this multiple of its row's size at the last iterate within that share of it.
WIDTH, NEARLY_FEASIBLE = 3.0, 0.03
# After a feasible iterate, one that a step of this length cannot mend may grow by that factor.
MENDING_STEP, VIOLATION_GROWTH = 0.01, 2.0


class Funnel:
    """Sets the limit, and goes back once if an elastic step's penalty rates that far better."""

    def __init__(self) -> None:
        self._has_acted = False
        self._reached: Iterate | None = None
        self._least: Iterate | None = None

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if (
            self._reached is None
            or (violations(iterate.point) <= NEARLY_FEASIBLE * stepper.funnel).all()
        ):
            self._reached = iterate
        stepper.funnel = _widths(
            self._reached, iterate, self._least is not None and self._least.feasible
        )
        least = self._least
        if least is None or iterate.violation < least.violation:
            self._least = iterate
        elif (
            search is not None
            and search.step.attainable is not None
            and least.violation < 0.9 * iterate.violation
            and search.merit(least.point) < search.level
            and not self._has_acted
        ):
            self._has_acted = True
            stepper.steepen_merit()
            stepper.restart()
            return least.point
        return None


def _widths(reached: Iterate, now: Iterate, was_feasible: bool) -> Array:
    """Each constraint's limit. It widens as the variables grow."""
    linear, size = reached.linear, reached.linear.size
    gaps = np.minimum(np.abs(linear.lower), np.abs(linear.upper))[size:] / linear.row_scale[size:]
    widths = (
        WIDTH
        * (gaps + linear.row_norms + constraint_noise(now.point))
        * max(largest(now.linear.sizes / linear.sizes), 1) ** 2
    )
    widths, missed = np.where(widths > 0, widths, np.inf), violations(now.point)
    is_far = (missed > MENDING_STEP * now.linear.row_norms) & was_feasible
    return np.where(is_far, np.minimum(widths, VIOLATION_GROWTH * missed), widths)
