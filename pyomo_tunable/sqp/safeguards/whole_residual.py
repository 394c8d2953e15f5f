"""Compares the constraints' errors with the whole KKT residual.

Compared with the violation alone, a feasible iterate would need exact constraints.
"""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.iterate import Iterate


def constraint_lag(iterate: Iterate) -> Array:
    """The residual, in each constraint's units."""
    lag = max(iterate.linear.violation, iterate.stationarity)
    return np.maximum(lag * iterate.linear.row_norms, iterate.distance * iterate.scales.constraints)
