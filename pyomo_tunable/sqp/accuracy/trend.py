"""A cheaper source of a block's outputs, as the trend of a model that a better one corrects."""

from collections.abc import Callable

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Functions

# A share of the trend is fitted once there are this many runs.
RUNS_FOR_SHARE = 2


class Trend:
    """The source's changes from a center. Raises ``EvaluationError`` if it fails there.

    Where it fails elsewhere its tangent stands in, unless it ``is_binding``: a builder's surrogate
    says by failing that a step goes too far.
    """

    def __init__(self, source: Functions, center: Array, is_binding: bool = False) -> None:
        self.source, self.center, self._is_binding = source, center, is_binding
        self.center_value, self.center_jacobian = source.value(center), source.jacobian(center)
        self._latest = center, self.center_jacobian

    @classmethod
    def of(cls, source: Functions | None, center: Array) -> "Trend | None":
        """The trend, if there is a source and it works at ``center``."""
        try:
            return None if source is None else cls(source, center)
        except EvaluationError:
            return None

    def works_at(self, x: Array) -> bool:
        """Whether the source has a value here."""
        return self._attempt(self.source.value, x) is not None

    def change(self, x: Array) -> Array:
        """The change in the outputs from the center to ``x``."""
        value = self._attempt(self.source.value, x)
        if value is None:
            return self.center_jacobian @ (x - self.center)
        return value - self.center_value

    def jacobian(self, x: Array) -> Array:
        """The Jacobian at ``x``."""
        if np.array_equal(x, self.center):
            return self.center_jacobian
        if not np.array_equal(x, self._latest[0]):
            # A simulator may count on being asked for its value first.
            jacobian = self._attempt(self.source.jacobian, x) if self.works_at(x) else None
            self._latest = x.copy(), self.center_jacobian if jacobian is None else jacobian
        return self._latest[1]

    def candidates(self, points: Array, changes: Array, sizes: Array) -> tuple[Array, Array]:
        """Shares of the trend to try for each output, and what each leaves of the true changes.

        They are all of it, none, and the share that explains the most.
        """
        own = np.array([self.change(x) for x in points]).reshape(changes.shape)
        shares = [np.ones(changes.shape[1])]
        if len(points):
            shares.append(0 * shares[0])
        if len(points) >= RUNS_FOR_SHARE:
            weights = 1 / np.linalg.norm((points - self.center) / sizes, axis=1) ** 2
            squares = weights @ own**2
            shares.append(weights @ (own * changes) / np.where(squares > 0, squares, np.inf))
        return np.array(shares), changes - np.array(shares)[:, None] * own

    def _attempt(self, function: Callable[[Array], Array], x: Array) -> Array | None:
        try:
            return function(x)
        except EvaluationError:
            if self._is_binding:
                raise
            return None
