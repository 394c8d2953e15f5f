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
    if not problem.links or not boxes:
        return x
    variables, rows = np.array(problem.links).T
    ends = x.size + np.cumsum([box.shape[0] for box in boxes])
    z = np.append(x, np.full(ends[-1] - x.size, np.nan))
    x, unknown = z[: x.size], np.isin(np.arange(x.size), variables)
    inputs = np.concatenate([box.block.inputs for box in boxes])
    firsts = np.cumsum([0] + [box.shape[1] for box in boxes[:-1]])
    waiting = np.array([box.block.value is not None for box in boxes])
    while True:
        residuals = problem.algebra.values(z)[1][rows]
        found = unknown[variables] & np.isfinite(residuals)
        x[variables[found]] += residuals[found]
        unknown[variables[found]] = False
        np.clip(x, problem.lower, problem.upper, out=x)
        if not unknown.any() or not waiting.any():
            return x.copy()
        ready = waiting & ~np.logical_or.reduceat(unknown[inputs], firsts)
        for number in np.flatnonzero(ready).tolist() or [int(waiting.argmax())]:
            box = boxes[number]
            z[ends[number] - box.shape[0] : ends[number]] = box.value(x[box.block.inputs])
            unknown[box.block.inputs] = waiting[number] = False
