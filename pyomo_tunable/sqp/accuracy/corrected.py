"""One rung, corrected by a better one."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.accuracy.block_models import BlockModel
from pyomo_tunable.sqp.accuracy.trend import Trend


class Corrected(BlockModel):
    """The better rung's value at the center, plus a share of the trend's change, plus a correction.

    The correction comes from the better rung's Jacobian (``Tangent``), or from a fit to its runs
    (``Interpolant``). Without a trend, the correction is the whole model.
    """

    trend: Trend | None = None

    def value(self, x: Array) -> Array:
        if np.array_equal(x, self.center):
            return self.center_value
        change = self._correction(x)
        if (shares := self.shares).any() and self.trend is not None:
            change = change + shares * self._trend_change(self.trend, x)
        return self.center_value + change

    def jacobian(self, x: Array) -> Array:
        jacobian = self._correction_jacobian(x)
        if (shares := self.shares).any() and self.trend is not None:
            jacobian = jacobian + shares[:, None] * self.trend.jacobian(x)
        return jacobian

    @property
    def shares(self) -> Array:
        """How much of the trend each output takes."""
        raise NotImplementedError

    def _correction(self, x: Array) -> Array:
        raise NotImplementedError

    def _correction_jacobian(self, x: Array) -> Array:
        raise NotImplementedError

    def _trend_change(self, trend: Trend, x: Array) -> Array:
        return trend.change(x)
