"""Where a solve starts, given the runs made before it, and what it leaves for the next.

A checkpoint may be another objective's, another limit's, or an earlier release's. A solve that does
not retrace its steps builds on it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox, LeftStoredPath
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.start import starting_point
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.record import NO_KEY
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.resumption.design import first_path

# A first run is like the stored one if it misses it by this share of its way from the start.
ALIKE_MOVES = 0.25
# The solves that a later one may take further.
UNFINISHED = (
    Status.ITERATION_LIMIT,
    Status.TIME_LIMIT,
    Status.EVALUATION_LIMIT,
    Status.USER_STOP,
    Status.CHECKPOINT_FAILED,
)
# A finished solve waits for a spare run until that has taken this multiple of the usual time.
STORED_PATIENCE = 1.5


def resume(model: Model, iterate: Callable[[list[Array]], NoReturn]) -> NoReturn:
    """Solves by ``iterate``, which starts from the last point of a path, and then winds up."""
    try:
        departure = None
        while True:
            try:
                iterate(_stored_path(model, *departure) if departure else _first_path(model))
            except LeftStoredPath as raised:
                departure = raised.args
    except BaseException as ending:
        if model.boxes:
            _wind_up(model.boxes[0], ending)
        raise


def _wind_up(box: BlackBox, ending: BaseException) -> None:
    """Keeps the runs under way, and tells the checkpoint whether the last failures stand."""
    status = ending.status if isinstance(ending, Stop) else None
    is_finished = isinstance(ending, Stop | EvaluationError) and status not in UNFINISHED
    is_urgent = isinstance(ending, KeyboardInterrupt | SystemExit) or status is Status.INTERRUPTED
    box.workers.finish(0.0 if is_urgent else STORED_PATIENCE if is_finished else math.inf)
    if is_finished and not is_urgent:
        with suppress(Stop):  # no result is lost with this entry
            box.memory.end(retry=status is not Status.OPTIMAL)


def _first_path(model: Model) -> list[Array]:
    """The path from the given runs, taken on to the end of a knob's runs that no solve retraces.

    The first release chose its tolerances freely, where a ladder has rungs.
    """
    path = first_path(model)
    x = path[-1].copy()
    for box in model.boxes:
        declared, start = box.block.surrogate, x[box.block.inputs]
        calls = [call for call in box.memory.stored.left("call") if call.failure is None]
        if not (isinstance(declared, Fidelities) and declared.is_rough and calls):
            continue
        if (last := box.noted("takeover", start, NO_KEY)) is None:
            tolerances = {rung.accuracy for rung in declared.rungs}
            if (calls[0].x != start).any() or all(call.key[0] in tolerances for call in calls):
                continue
            box.note("takeover", start, NO_KEY, last := [calls[-1].x])
        x[box.block.inputs] = np.clip(last[0], box.lower, box.upper)
    return path if (x == path[-1]).all() else [path[0], x]


def _stored_path(model: Model, departed: BlackBox, wanted: Array | None) -> list[Array]:
    """The start, and then the last iterates of the stored solve if that began there too.

    Another start is kept, as it may be meant to find another minimum. Cheap models may have led
    away from the start without a run. Then the first run that is ``wanted`` tells.
    """
    problem, key = model.problem, departed.memory.place
    began_alike = any(box.memory.runs() or box.memory.has_restored for box in model.boxes)
    paths = [
        _take_over(box, wanted if box is departed and wanted is not None else 0 * box.sizes, key)
        for box in model.boxes
    ]
    if departed not in model.boxes:
        _take_over(departed, 0 * departed.sizes if wanted is None else wanted, key)
    path = [starting_point(problem, model.boxes)]
    if not began_alike and wanted is not None and departed.memory.runs():
        first, start = departed.memory.runs()[0].x, path[0][departed.block.inputs]
        miss, way = (np.linalg.norm((wanted - x) / departed.sizes) for x in (first, start))
        began_alike = bool(miss < ALIKE_MOVES * way)
    if not began_alike or not any(paths):
        return path
    for back in range(min(len(p) for p in paths if p), 0, -1):
        x = path[0].copy()
        for box, points in zip(model.boxes, paths, strict=True):
            if points:
                x[box.block.inputs] = points[-back]
        path.append(np.clip(x, problem.lower, problem.upper))
    return path


def _take_over(box: BlackBox, x: Array, key: Array) -> list[Array]:
    """Makes the stored runs data for this solve. Returns the last iterates among them.

    If an earlier solve has departed here, only what that one took over counts.
    """
    stored = box.memory.stored
    if (points := box.noted("takeover", x, key)) is None:
        points = [run.x for run in stored.left("value")]
        box.note("takeover", x, key, points)
        stored.give_up_retracing()
    box.see_runs(points)
    differentiated = [
        record.x
        for record in stored.left("jacobian")
        if record.failure is None and box.knows("value", record.x)
    ]
    runs = [box.memory.known("value", x, NO_KEY) for x in points]
    sound = [run for run in runs if run is not None and run.failure is None]
    return differentiated or [run.x for run in ([r for r in sound if not r.is_spare] or sound)[-1:]]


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
