"""At a standstill short of a solution, forgets what earlier steps taught."""

import numpy as np

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import evidence


class Restart:
    """Starts afresh, unless that was tried and did not halve the residuals."""

    def __init__(self) -> None:
        self._tried_at = np.inf

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if (
            evidence.is_stationary(iterate, search)
            or evidence.is_gain_unresolved(iterate, search)
            or evidence.is_violation_stationary(iterate, search, nearly=True)
            or iterate.distance >= self._tried_at / 2
        ):
            return None
        self._tried_at = iterate.distance
        stepper.forget_far_sizes(iterate.point.x)
        stepper.restart()
        return iterate.point
