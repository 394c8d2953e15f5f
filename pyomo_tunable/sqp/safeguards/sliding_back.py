"""Returns to a better iterate when the objective has pulled later ones onto a plateau."""

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch

STEEPER = 30.0


class SlidingBack:
    """Acts once, when an elastic step's penalty rates the least infeasible iterate far better.

    The merit function is steeper from then on, or the iterates would slide back again.
    """

    def __init__(self) -> None:
        self._has_acted = False
        self._least: Iterate | None = None

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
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
            stepper.steepen_merit(STEEPER)
            stepper.restart()
            return least.point
        return None
