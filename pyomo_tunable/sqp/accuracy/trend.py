"""A cheap simulator as the trend of a fitted model, after March and Willcox."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox

# A share of the trend is fitted once there are this many runs.
RUNS_FOR_SHARE = 2


class Trend:
    """The cheap simulator's changes from a center. Where it fails, its tangent there stands in."""

    def __init__(self, box: BlackBox, simulator: Any) -> None:
        self._box, self._simulator = box, simulator
        self._values: dict[bytes, Array | None] = {}
        self._jacobians: dict[bytes, Array | None] = {}

    def works_at(self, x: Array) -> bool:
        """Whether the cheap simulator has a value here."""
        return self._value(x) is not None

    def change(self, center: Array, x: Array) -> Array:
        """The change in the outputs from ``center`` to ``x``."""
        start, end = self._value(center), self._value(x)
        if start is None or end is None:
            return self.jacobian(center, center) @ (x - center)
        return end - start

    def jacobian(self, center: Array, x: Array) -> Array:
        """The Jacobian at ``x``."""
        for point in (x, center):
            found = self._cached(self._jacobians, self._simulator.jacobian, point)
            if found is not None:
                return found
        return np.zeros(self._box.shape)

    def candidates(self, center: Array, points: Array, changes: Array) -> tuple[Array, Array]:
        """Shares of the trend to try for each output, and what each leaves of the true changes.

        They are all of it, none, and the share that explains the most.
        """
        own = np.array([self.change(center, x) for x in points]).reshape(changes.shape)
        shares = [np.ones(changes.shape[1])]
        if len(points):
            shares.append(0 * shares[0])
        if len(points) >= RUNS_FOR_SHARE:
            weights = 1 / np.linalg.norm((points - center) / self._box.sizes, axis=1) ** 2
            squares = weights @ own**2
            shares.append(weights @ (own * changes) / np.where(squares > 0, squares, np.inf))
        return np.array(shares), changes - np.array(shares)[:, None] * own

    def _value(self, x: Array) -> Array | None:
        return self._cached(self._values, self._simulator.value, x)

    def _cached(
        self, cache: dict[bytes, Array | None], function: Callable[[Array], Array], x: Array
    ) -> Array | None:
        if x.tobytes() not in cache:
            if cache is self._jacobians and len(cache) > 8:
                del cache[next(iter(cache))]
            try:
                found = self._box.call("the surrogate", "surrogate_seconds", lambda: function(x))
            except EvaluationError:
                found = None
            cache[x.tobytes()] = found
        return cache[x.tobytes()]
