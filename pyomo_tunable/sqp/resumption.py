"""Builds on a checkpoint whose steps this solve does not retrace.

It may be another objective's, another limit's, or an earlier release's.
"""

from contextlib import suppress

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.start import starting_point
from pyomo_tunable.sqp.iterate import Stepper

# A first run is like the stored one if it misses it by this share of its way from the start.
ALIKE = 0.25


def stored_path(model: Model, departed: BlackBox, wanted: Array | None) -> list[Array]:
    """The start, and then the last iterates of the stored solve if that began there too.

    Another start is kept, as it may be meant to find another minimum. Cheap models may have led
    away from the start without a run. Then the first run that is ``wanted`` tells.
    """
    problem = model.problem
    began_alike = any(box.memory.runs() or box.memory.has_restored for box in model.boxes)
    paths = [box.take_over_stored_runs() for box in model.boxes]
    path = [starting_point(problem, model.boxes)]
    if not began_alike and wanted is not None:
        first, start = departed.memory.runs()[0].x, path[0][departed.block.inputs]
        miss, way = (np.linalg.norm((wanted - x) / departed.sizes) for x in (first, start))
        began_alike = bool(miss < ALIKE * way)
    if not began_alike:
        return path
    for back in range(max(min(len(p) for p in paths if p), 1), 0, -1):
        x = path[0].copy()
        for box, points in zip(model.boxes, paths, strict=True):
            if points:
                x[box.block.inputs] = points[-back]
        path.append(np.clip(x, problem.lower, problem.upper))
    return path


def learn_along(path: list[Array], model: Model, stepper: Stepper) -> None:
    """Takes scales and curvature from the points of ``path`` whose derivatives are paid for."""
    last = None
    for x in path:
        boxes = [(box, x[box.block.inputs]) for box in model.boxes]
        if any(
            box.block.jacobian is None or box.lacks("value", at) or box.lacks("jacobian", at)
            for box, at in boxes
        ):
            continue
        with suppress(EvaluationError):
            point = model.differentiated_at(x)
            stepper.scaling.revise(point)
            if last is not None:
                stepper.learn(last, point)
            last = point
