"""Steps aside where the violation is stationary, in case that is a saddle or a maximum of it."""

import numpy as np

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.evidence import is_violation_stationary
from pyomo_tunable.sqp.termination.trials import inwards, tried


class ViolationPeak:
    """Does so once for each level of the violation."""

    def __init__(self) -> None:
        self._tried_at = np.inf

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        if not is_violation_stationary(iterate, search, nearly=True):
            return None
        if iterate.violation < 0.9 * self._tried_at:
            self._tried_at = iterate.violation
            stepper.restart()
            return tried(iterate, inwards(iterate))
        return None
