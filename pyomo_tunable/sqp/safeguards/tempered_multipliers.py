"""Keeps multipliers that mean nothing out of the Hessian.

Near a degenerate point, least squares can return any.
"""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.search.merit import Merit


def temper(multipliers: Array, merit: Merit) -> Array:
    """At most ten times what the merit function charges for each violation."""
    return np.clip(multipliers, -10 * merit.prices, 10 * merit.prices)
