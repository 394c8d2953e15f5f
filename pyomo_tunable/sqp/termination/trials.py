"""Points near a standstill that are tried before it gets a verdict."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.step.active_set import ActiveSet

NEARBY = 1e-2
# A scaled multiplier below this does not hold its row on the bound.
WEAK_MULTIPLIER = 1e-6


def tried(iterate: Iterate, step: Array) -> Point | None:
    """The point at a scaled ``step`` from the iterate; ``None`` if it fails."""
    model, x = iterate.point.model, iterate.point.x
    try:
        return model.differentiated_at(model.rejoin(x, x + step * iterate.linear.sizes))
    except EvaluationError:
        return None


def inwards(iterate: Iterate, signs: Array | float = 1.0) -> Array:
    """A short scaled step in no special direction. It has ``signs`` where the bounds leave room."""
    linear = iterate.linear
    lower, upper = linear.lower[: linear.size], linear.upper[: linear.size]
    step = signs * NEARBY * np.random.default_rng(0).uniform(0.5, 1, linear.size)
    return np.clip(np.where((lower <= step) & (step <= upper), step, -step), lower, upper)


def firm_duals(iterate: Iterate) -> Array:
    """The iterate's multipliers, without those that are too small to hold a row on its bound."""
    return iterate.duals * (np.abs(iterate.linear.scale_duals(iterate.duals)) > WEAK_MULTIPLIER)


def firmly_held(iterate: Iterate) -> ActiveSet:
    """The equalities, and the rows that these hold."""
    return ActiveSet(iterate.linear, firm_duals(iterate))


def lagrangian(iterate: Iterate, point: Point) -> float:
    """The Lagrangian at ``point``, with the iterate's firm multipliers."""
    return point.objective - float(firm_duals(iterate)[point.x.size :] @ point.constraints)


def lagrangian_slopes(iterate: Iterate, point: Point) -> Array:
    """Its gradient."""
    return (
        point.derivatives.gradient
        - firm_duals(iterate)[point.x.size :] @ point.derivatives.jacobian
    )
