"""How well a model with a large block is worth solving."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_tunable.result import Iteration
from pyomo_tunable.sqp.accuracy.models import is_anchored
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.step.curvature import has_large_block

# The share of the residual to leave: this multiple of the last outer step's, within these limits.
INNER_MARGIN, LEAST_SHARE, LARGEST_SHARE = 0.3, 0.02, 0.3
# The share for the first model that is corrected by the true functions, whose worth is not known.
UNTESTED_SHARE = 0.15
# A model that is not corrected by them gets so many steps. Then they are to judge it.
UNANCHORED_STEPS = 25


def inner_tolerance(
    iterate: Iterate, history: Sequence[Iteration]
) -> Callable[[Iterate, int], bool] | None:
    """Tells whether an inner iterate, so many steps from ``iterate``, is good enough.

    With a large block both iterations converge linearly. Digits beyond those that the true
    functions confirmed last time cost inner steps, and gain nothing. A poor model may have no
    minimum nearby, so it also gets few steps: the reciprocal of its share.
    """
    if not has_large_block(iterate.point.model.problem):
        return None
    share = _share(iterate, history)
    most = 1 / share if is_anchored(iterate.point) else min(1 / share, UNANCHORED_STEPS)
    return lambda inner, steps: inner.distance < share * iterate.distance or steps > most


def _share(iterate: Iterate, history: Sequence[Iteration]) -> float:
    if len(history) < 2 or not history[-2].kkt_residual:
        return LEAST_SHARE
    before, last = history[-2:]
    if is_anchored(iterate.point) and not before.costs.simulations:
        return UNTESTED_SHARE
    rate = last.kkt_residual / before.kkt_residual
    return float(np.clip(INNER_MARGIN * rate, LEAST_SHARE, LARGEST_SHARE))
