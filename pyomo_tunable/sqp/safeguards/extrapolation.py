"""Follows a step far beyond its end while the objective fades away, as exp(-x) does.

Newton's method takes the same share off such an objective at every step, without end. It looks just
like the wall of a steep valley, so only going on can tell the two apart.
"""

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch

# So many steps in a row must each promise half of the objective, and be nearly as long as the last.
# Towards a zero of order p, each is 1 - 1/p of the last.
STREAK, NEARLY = 2, 0.9
# The last of these multiples of the step takes exp(-x) to underflow.
FAR_MULTIPLES = 4.0 ** np.arange(1, 6)


class Extrapolation:
    """Watches the iterates of the exact algorithm."""

    def __init__(self) -> None:
        self._streak, self._length = 0, np.inf

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        point, model = iterate.point, iterate.point.model
        if search is None or len(model.boxes) < len(model.sources):
            return None
        length, self._length = self._length, search.step.length
        is_fading = iterate.settled and 0 < point.objective <= 2 * search.gain
        self._streak = self._streak + 1 if is_fading and self._length >= NEARLY * length else 0
        if self._streak < STREAK:
            return None
        self._streak, best = 0, point
        try:
            for multiple in FAR_MULTIPLES:
                trial = model.at(model.rejoin(point.x, point.x + multiple * search.step.direction))
                if not search.merit(trial) < search.merit(best):
                    break
                trial.require_derivatives()
                best = trial
        except EvaluationError:
            pass
        return None if best is point else best
