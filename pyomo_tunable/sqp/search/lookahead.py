"""Spends idle workers on a line search: on the trial's Jacobians, and on shorter steps."""

import math
from collections.abc import Callable

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.evaluation.side_by_side import Site, spare_calls

# The shares of a trial step that are run beside it, the likeliest to be wanted first.
SHARES = (0.25, 0.5, 0.125, 1 / 32, 1 / 128)

# The variables at a step length.
Path = Callable[[float], Array]


def evaluate_ahead(model: Model, path: Path, alpha: float) -> Point:
    """The model at ``path(alpha)``. Workers that this leaves idle run what may be wanted next."""
    x, boxes = path(alpha), model.boxes
    if not _looks_ahead(model) or not any(box.lacks("value", at) for box, at in _sites(model, x)):
        return model.at(x)
    workers = boxes[0].workers
    calls = spare_calls(_sites(model, x), "jacobian")
    for share in SHARES:
        sites = _sites(model, path(share * alpha))
        calls += [*spare_calls(sites), *spare_calls(sites, "jacobian")]
    first = {call.name for call in spare_calls(_sites(model, x))}
    distinct = [call for name, call in {c.name: c for c in calls}.items() if name not in first]
    with workers.sparing(distinct[: max(workers.count - len(boxes), 0)]):
        return model.at(x)


def shortened(model: Model, path: Path, alpha: float, cut: float) -> float:
    """The next step length: ``cut * alpha``, or one near it whose runs are paid for."""
    if not _looks_ahead(model):
        return cut * alpha
    for share in sorted((cut, *SHARES), key=lambda share: abs(math.log(share / cut))):
        sites = _sites(model, path(share * alpha))
        if 0.5 <= share / cut <= 2 and all(box.is_started(x) for box, x in sites):
            return share * alpha
    return cut * alpha


def _looks_ahead(model: Model) -> bool:
    """Finite differences keep the workers busy themselves."""
    boxes = model.boxes
    return (
        bool(boxes)
        and all(box.block.jacobian is not None for box in boxes)
        and (boxes[0].workers.executor is not None or boxes[0].memory.stored.is_ahead)
    )


def _sites(model: Model, x: Array) -> list[Site]:
    return [(box, x[box.block.inputs]) for box in model.boxes]
