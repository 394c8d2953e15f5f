"""The model of a simulator whose Jacobian is known at the center."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.sqp.accuracy.corrected import Corrected
from pyomo_tunable.sqp.accuracy.trend import Trend

# Within this relative step the trend's Jacobians give its change in value, since a loose
# integrator's values and Jacobians need not fit each other.
JACOBIAN_ONLY_STEP = 1e-2


@dataclass(frozen=True)
class AddedCurvature:
    """For each output, a Hessian to add, and the share of the trend's curvature that stays."""

    hessians: Array
    kept: Array

    def times(self, step: Array) -> Array:
        """Each output's added Hessian times ``step``."""
        return self.hessians @ step

    def added_to(self, hessian: Any, weights: Array) -> Any:
        """``hessian`` plus the weighted sum of the added ones."""
        added = np.tensordot(weights, self.hessians, 1)
        return hessian + (aslinearoperator(added) if isinstance(hessian, LinearOperator) else added)


@dataclass(frozen=True)
class Remainder:
    """What a function has beyond its tangent, at ``step`` from the tangent's point."""

    step: Array
    value: Array
    jacobian: Array


class Tangent(Corrected):
    """A tangent at the center, plus what the trend has beyond its own, plus ``added`` curvature."""

    def __init__(
        self, box: BlackBox, center: Array, value: Array, jacobian: Array, trend: Trend | None
    ) -> None:
        super().__init__(box, center, value)
        self.center_jacobian, self.trend = jacobian, trend

    @property
    def shares(self) -> Array:
        if self.trend is None:
            return np.zeros(self.center_value.size)
        return np.ones(self.center_value.size) if self.added is None else self.added.kept

    @property
    def has_hessian(self) -> bool:
        return self.trend is None or self.trend.source.has_hessian

    def with_curvature(self, added: Any) -> Self:
        """The same model with other added curvature."""
        amended = copy.copy(self)
        amended.added = added
        return amended

    def without_trend(self) -> "Tangent":
        """The tangent alone."""
        plain = Tangent(self.box, self.center, self.center_value, self.center_jacobian, None)
        plain.jitter = self.jitter
        return plain

    def moved(self, center: Array) -> Self:
        """The same curvature, under the box's tangent at another center."""
        moved = copy.copy(self)
        moved.center, moved.center_value = center, self.box.value(center)
        moved.center_jacobian = self.box.jacobian(center)
        moved.trend = self.trend and Trend.of(self.trend.source, center)
        return moved

    def jacobian(self, x: Array) -> Array:
        return self.center_jacobian if np.array_equal(x, self.center) else super().jacobian(x)

    def hessian(self, x: Array, weights: Array) -> Any:
        hessian: Any = sparse.csc_array((x.size, x.size))
        if self.trend is not None:
            hessian = self.trend.source.hessian(x, weights * self.shares)
        return hessian if self.added is None else self.added.added_to(hessian, weights)

    def remainder(self, x: Array) -> Remainder:
        """That of the trend, as it is."""
        step, trend = x - self.center, self.trend
        if trend is None:
            return Remainder(step, 0 * self.center_value, 0 * self.center_jacobian)
        jacobian = trend.jacobian(x) - trend.center_jacobian
        return Remainder(
            step, self._trend_change(trend, x) - trend.center_jacobian @ step, jacobian
        )

    def distance(self, x: Array) -> float:
        """The length of the step to ``x``, relative to the inputs' sizes."""
        return float(np.linalg.norm((x - self.center) / self.box.sizes))

    def _correction(self, x: Array) -> Array:
        step = x - self.center
        change = self._slopes() @ step
        return change if self.added is None else change + self.added.times(step) @ step / 2

    def _correction_jacobian(self, x: Array) -> Array:
        slopes = self._slopes()
        return slopes if self.added is None else slopes + self.added.times(x - self.center)

    def _slopes(self) -> Array:
        if self.trend is None:
            return self.center_jacobian
        return self.center_jacobian - self.shares[:, None] * self.trend.center_jacobian

    def _trend_change(self, trend: Trend, x: Array) -> Array:
        """By the trend's Jacobians, where its values are further from them than a smooth one's."""
        change, step, distance = trend.change(x), x - self.center, self.distance(x)
        if distance > JACOBIAN_ONLY_STEP:
            return change
        remainder = (trend.jacobian(x) - trend.center_jacobian) @ step / 2
        implied = trend.center_jacobian @ step + remainder
        is_smooth = np.abs(change - implied) <= distance / JACOBIAN_ONLY_STEP * np.abs(remainder)
        return np.where(is_smooth, change, implied)
