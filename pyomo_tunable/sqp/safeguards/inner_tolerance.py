"""How well a model with a large block is worth solving."""

from collections.abc import Sequence

import numpy as np

from pyomo_tunable.result import Iteration
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.step.curvature import has_large_block

# The share of the residual to leave: this multiple of the last outer step's, within these limits.
MARGIN, LEAST_SHARE, LARGEST_SHARE = 0.3, 0.02, 0.3


def inner_tolerance(iterate: Iterate, history: Sequence[Iteration]) -> float:
    """The distance from a solution at which the inner iteration from ``iterate`` may end.

    With a large block both iterations converge linearly. Digits beyond those that the true
    functions confirmed last time cost inner steps, and gain nothing.
    """
    if not has_large_block(iterate.point.model.problem):
        return 0.0
    before = history[-2].kkt_residual if len(history) > 1 else 0.0
    rate = history[-1].kkt_residual / before if before else 0.0
    return float(np.clip(MARGIN * rate, LEAST_SHARE, LARGEST_SHARE)) * iterate.distance
