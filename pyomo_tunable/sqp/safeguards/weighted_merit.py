"""Gives each constraint's violation its own weight, from its gradient and its multiplier.

With one penalty that only grows, one large multiplier or one bad start forces short steps for good.
"""

import dataclasses

import numpy as np

from pyomo_tunable.arrays import largest
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.direction import Step

# Weights that exceed fresh ones by this factor are replaced.
NEEDLESSLY_STEEP = 10.0


def reweigh(
    merit: Merit | None, iterate: Iterate, step: Step, settings: Settings, steepness: float
) -> Merit | None:
    """Weights to replace those of ``merit``, which is ``None`` before the first step."""
    linear, multipliers = iterate.linear, step.duals[iterate.linear.size :]
    least = settings.initial_penalty * max(linear.unit, 1e-6 * iterate.scales.objective)
    fresh = Merit.scaled_at(linear, least / (1 if merit is None else NEEDLESSLY_STEEP))
    fresh = dataclasses.replace(
        fresh, weights=steepness * np.maximum(fresh.weights, 2 * abs(multipliers))
    )
    if merit is None:
        return fresh
    prices = merit.covering(multipliers, settings.penalty_margin).prices
    return fresh if largest(prices / fresh.prices) > NEEDLESSLY_STEEP else None
