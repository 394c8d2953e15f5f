"""Where the violation is stationary, enlarges the variables that are too small to mend it."""

from itertools import product

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.differences import along_axis
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.scaling.equilibration import reciprocal
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import output_noise, violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import trials
from pyomo_tunable.sqp.termination.evidence import is_violation_stationary

FAR_OFF = 1e3
MAX_RESIZINGS = MAX_SUSPECTS = 10
STRIDE, MAX_STRIDES = 30.0, 10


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
        sizes, missed = iterate.linear.sizes, violations(point)
        is_open = missed > iterate.wanted_violations
        # How each variable changes the sum of the violations, each relative to itself.
        signs = np.where(point.constraints > problem.constraint_upper, 1.0, -1.0)
        shares = reciprocal(missed * is_open, 0.0)
        slopes = (signs * shares) @ point.derivatives.jacobian * sizes
        has_room = problem.upper - problem.lower > FAR_OFF * sizes
        suspects = np.flatnonzero(has_room & (slopes != 0) & (np.abs(slopes) < 1 / FAR_OFF))
        # So faint a slope may have the wrong sign, where noise is in it.
        ways = (-1, 1) if output_noise(point).any() else (-1,)
        for i, way in product(suspects[:MAX_SUSPECTS].tolist(), ways):
            if (x := _mending(point, shares, i, way * np.sign(slopes[i]) * sizes[i])) is not None:
                self._count += 1
                stepper.scaling.restate(np.arange(x.size) == i, np.abs(x - point.x))
                stepper.restart()
                return trials.tried(iterate, (x - point.x) / sizes)
        return None


def _mending(point: Point, shares: Array, i: int, move: float) -> Array | None:
    """Moves one variable ever further. The first point that changes the violation, if for less."""
    model, level = point.model, shares @ violations(point)
    for _ in range(MAX_STRIDES):
        move *= STRIDE
        x = model.rejoin(point.x, along_axis(point.x, i, point.x[i] + move))
        try:
            change = shares @ violations(model.at(x)) - level
        except EvaluationError:
            return None
        if abs(change) > 1 / FAR_OFF:
            return x if change < 0 else None
    return None
