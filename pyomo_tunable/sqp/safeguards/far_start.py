"""Sizes everything anew once a variable has come down from a start that was far too large."""

import numpy as np

from pyomo_tunable.arrays import Array, Mask
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import local_sizes
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.precision import simulated

# By this factor the size must exceed the local one.
FAR_TOO_LARGE = 1e3


class FarStart:
    """Only for inputs without a given slope, whose fits and differences depend on their sizes.

    A variable on its bound tells nothing of its size. Nor does one that is still far at a point
    where all was sized anew: its slopes ask for that size.
    """

    def __init__(self) -> None:
        self._is_settled: Mask | bool = False
        self._resized_at: Array | None = None

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        point, sizes = iterate.point, iterate.linear.sizes
        boxes = [box for box in simulated(point) if box.block.jacobian is None]
        if not (boxes and sizes.max() > FAR_TOO_LARGE):
            return None
        problem = point.model.problem
        is_far = sizes > FAR_TOO_LARGE * local_sizes(problem, point.x, sizes)
        is_far &= (problem.lower < point.x) & (point.x < problem.upper)
        is_far &= sizes <= abs(problem.start)
        if self._resized_at is not None and np.array_equal(point.x, self._resized_at):
            self._is_settled = is_far | self._is_settled
        is_far &= np.logical_not(self._is_settled)
        if not any(is_far[box.block.inputs].any() for box in boxes):
            return None
        self._resized_at = point.x
        stepper.forget_far_sizes(point.x)
        stepper.restart()
        return point
