"""Steps along the edge of the region in which a simulator fails, in place of into it."""

import numpy as np

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.cuts import Cuts
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.subproblem import Linearization
from pyomo_tunable.sqp.termination.precision import simulated


def cuts(linear: Linearization) -> Cuts | None:
    """Rows for the subproblem, and the most that each may change along the step."""
    point, rows, rooms = linear.point, [], []
    for box in simulated(point) if point.model.is_small else ():
        inputs = box.block.inputs
        for normal, limit in box.domain.limits(box.sizes):
            rows.append(np.bincount(inputs, normal, linear.size))
            rooms.append(max(limit - normal @ point.x[inputs], 0.0))
    return Cuts(np.array(rows), np.array(rooms)) if rows else None


def crossing(stepper: Stepper, iterate: Iterate, search: LineSearch | None) -> Point | None:
    """Before an edge ends the solve, runs across it. If that works, the search goes on."""
    for box in simulated(iterate.point) if search is not None and search.is_cut else ():
        points = box.domain.beyond(iterate.point.x[box.block.inputs], box.sizes)
        points = (
            [x for x in np.clip(points, box.lower, box.upper) if box.is_new(x)] if points else []
        )
        if any(found is not None for found in box.values(points)):
            box.domain.dismiss_edges()
            return iterate.point
    return None
