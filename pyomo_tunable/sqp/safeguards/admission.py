"""Admits a Cauchy point that fails the error condition, once refining has stopped helping.

Near a solution the Cauchy decrease is of second order in the step, so (cauchy-cond) needs an error
of order above 2 / omega. A first-order corrected model has order 2. The next model then has to show
the decrease, which is all that the theorem needs.
"""

import dataclasses

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.accuracy.conditions import SAFETY, error_growth, merit_error
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import CauchyPoint, Region
from pyomo_tunable.sqp.search.line_search import Move


class Admission:
    """Lowers the error's constant to admit the point. An infinite bound is never overruled."""

    def __init__(self) -> None:
        self._refining_helps = True
        self._refined_for: tuple[Array, Array, float] | None = None

    def __call__(self, outer: OuterIteration, region: Region, armijo: Move) -> CauchyPoint | None:
        if self._refined_for is not None and self._refined_for[0] is region.center.x:
            _, trial, before = self._refined_for
            try:
                self._refining_helps = _growth(region, region.center.model.at(trial)) < 0.9 * before
            except EvaluationError:
                self._refining_helps = False
        self._refined_for = None
        if not self._refining_helps or outer.refinements >= outer.settings.max_refinements:
            move = region.search.backtrack(armijo.alpha, lambda at: _growth(region, at) < np.inf)
            if move is not None:
                wanted = SAFETY * region.rated(move).bound
                outer.accuracy.calibrate(move.point, region.merit, error_growth(move.point), wanted)
                return dataclasses.replace(region.rated(move), provisional=True)
        self._refined_for = region.center.x, armijo.point.x, _growth(region, armijo.point)
        return None


def _growth(region: Region, point: Point) -> float:
    return merit_error(point, region.merit, error_growth(point))
