"""Keeps the callbacks that were written for an interior-point solver off their inputs' bounds.

They are called a few units of round-off inside. The problem keeps its bounds, so its feasible set,
its optimum and its multipliers stay what they are.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array
from pyomo_tunable.problem import Problem
from pyomo_tunable.translation.graph import Node
from pyomo_tunable.translation.mapping import Placed

BOUND_ROUND_OFF = 4 * EPSILON
# The reciprocal of a smaller distance, or of its square, would come close to overflow.
SMALLEST_MARGIN = 1e-100


def with_boxes(
    problem: Problem, boxes: Sequence[Placed], places: Mapping[Node, int]
) -> tuple[Problem, tuple[Array, Array]]:
    """The problem with its blocks, and the bounds of x within which they are called."""
    lower, upper, blocks = problem.lower.copy(), problem.upper.copy(), []
    least, most = _interior(np.clip(problem.start, lower, upper), lower, upper)
    for box in boxes:
        inputs = np.array([places[leaf] for leaf in box.inputs])
        changes: dict[str, Any] = {"inputs": inputs}
        if box.needs_interior:
            lower[inputs], upper[inputs] = limits = least[inputs], most[inputs]
            for kind in ("value", "jacobian", "hessian"):
                if (callback := getattr(box.block, kind)) is not None:
                    changes[kind] = _Inside(callback, *limits)
        blocks.append(dataclasses.replace(box.block, **changes))
    return dataclasses.replace(problem, blocks=blocks), (lower, upper)


def _interior(start: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, moved inwards by the round-off in a step from ``start`` to them."""
    width = np.maximum(upper - lower, 0.0)

    def margin(bound: Array) -> Array:
        bound = np.where(np.isfinite(bound), bound, 0.0)
        size = np.maximum(np.abs(bound), np.abs(start))
        # A start on a bound of 0 tells nothing of the variable's size.
        size = np.where(size > 0, size, np.minimum(width, 1.0))
        return np.minimum(np.maximum(BOUND_ROUND_OFF * size, SMALLEST_MARGIN), width / 2)

    return lower + margin(lower), upper - margin(upper)


@dataclasses.dataclass(frozen=True)
class _Inside:
    callback: Callable[..., Any]
    lower: Array
    upper: Array

    def __call__(self, x: Array, *weights: Array) -> Any:
        return self.callback(np.clip(x, self.lower, self.upper), *weights)
