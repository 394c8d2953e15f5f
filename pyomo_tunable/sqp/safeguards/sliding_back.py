"""Returns to a better iterate when the objective has pulled later ones onto a plateau."""

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch


class SlidingBack:
    """Acts once, when an elastic step's penalty rates the least infeasible iterate far better.

    The merit function then stays as steep as it is, or the iterates would slide back again.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._least: Iterate | None = None

    def __call__(self, iterate: Iterate, search: LineSearch) -> Point | None:
        least = self._least
        if least is None or iterate.violation < least.violation:
            self._least = iterate
        elif (
            search.step.attainable is not None
            and least.violation < 0.9 * iterate.violation
            and search.merit(least.point) < search.level
            and self._stepper.keep_merit_steep()
        ):
            self._stepper.restart()
            return least.point
        return None
