"""The point at which a solve starts."""

from collections.abc import Sequence

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.problem import Problem


def starting_point(problem: Problem, boxes: Sequence[BlackBox]) -> Array:
    """The start, within the bounds, with each linked variable at the value that defines it.

    Blocks are simulated upstream first, each at inputs that no longer change, so the first iterate
    finds the results in the cache. A loop of blocks is cut at its first block.
    """
    x = np.clip(problem.start, problem.lower, problem.upper)
    outputs = [np.full(box.shape[0], np.nan) for box in boxes]
    unknown = dict(problem.links)
    waiting = [number for number, box in enumerate(boxes) if box.block.value is not None]
    while unknown:
        residuals = problem.algebra.values(np.concatenate([x, *outputs]))[1]
        for variable, row in list(unknown.items()):
            if np.isfinite(residuals[row]):
                x[variable] += residuals[row]
                del unknown[variable]
        x = np.clip(x, problem.lower, problem.upper)
        if not unknown or not waiting:
            break
        ready = [n for n in waiting if unknown.keys().isdisjoint(boxes[n].block.inputs)]
        for number in ready or waiting[:1]:
            inputs = boxes[number].block.inputs
            outputs[number] = boxes[number].value(x[inputs])
            unknown = {variable: row for variable, row in unknown.items() if variable not in inputs}
            waiting.remove(number)
    return x
