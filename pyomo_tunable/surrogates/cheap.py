"""The user's cheap simulator behind ``LowFidelity``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.resolution import Resolution
from pyomo_tunable.evaluation.shapes import Layout
from pyomo_tunable.surrogate import Request

DIFFERENCE_STEP = 3e-8


@dataclass(frozen=True)
class Tangent:
    """A simulator's value and Jacobian at a point."""

    x: Array
    value: Array
    jacobian: Array

    def remainder(self, other: "Tangent", sizes: Array) -> Array:
        """For each output, the curvatures that explain how this tangent misses ``other``."""
        step = other.x - self.x
        length = np.linalg.norm(step / sizes)
        in_value = 2 * (other.value - self.value - self.jacobian @ step) / length
        return np.column_stack([in_value, (other.jacobian - self.jacobian) * sizes]) / length


class CheapSimulator:
    """The cheap functions during one solve: checked, and with differences if there is no Jacobian.

    ``sizes`` are the inputs' magnitudes, from the first request's point and bounds.
    """

    def __init__(
        self,
        value: Callable[[Array], Any],
        jacobian: Callable[[Array], Any] | None,
        first: Request,
        central: bool = True,
    ) -> None:
        self._value, self._jacobian = value, jacobian
        self._layout = first._layout or Layout.unnamed(first.tolerance.size, first.x.size)
        free = np.full(first.x.size, np.inf)
        self._lower = -free if first.lower is None else first.lower
        self._upper = free if first.upper is None else first.upper
        self.sizes = np.ones(first.x.size) if first._sizes is None else first._sizes
        self._differences = Differences(
            self._lower, self._upper, self.sizes, DIFFERENCE_STEP, trusted=False
        )
        self._differences.central = central
        self._count = first._count or (lambda: None)
        self._resolution = Resolution(first.tolerance.size)
        self._latest: dict[str, tuple[bytes, Array]] = {}

    def value(self, x: Array) -> Array:
        """The outputs at ``x``."""
        return self._ask("value", x, self._value)

    def jacobian(self, x: Array) -> Array:
        """Their Jacobian at ``x``."""
        return self._ask("jacobian", x, self._jacobian or self._by_differences)

    def bending(self, tangent: Tangent, length: float) -> Array:
        """How fast each row of the Jacobian changes over a step of this relative length."""
        x = tangent.x
        inward = np.where(self._upper - x >= x - self._lower, 1.0, -1.0)
        step = length * self.sizes * inward * np.linspace(1.0, 0.5, x.size)
        change = self.jacobian(np.clip(x + step, self._lower, self._upper)) - tangent.jacobian
        return np.linalg.norm(change * self.sizes, axis=1) / length

    def _ask(self, kind: str, x: Array, call: Callable[[Array], Any]) -> Array:
        if self._latest.get(kind, (None,))[0] != x.tobytes():
            if kind == "value":
                self._count()
            answer = getattr(self._layout, kind)(call(x.copy()), f"LowFidelity's {kind}")
            self._latest[kind] = x.tobytes(), answer
        return self._latest[kind][1]

    def _by_differences(self, x: Array) -> Array:
        def attempt(point: Array) -> Array | None:
            try:
                value = self.value(point)
            except EvaluationError:
                return None
            self._resolution.observe(point, value)
            return value

        def batch(points: Sequence[Array]) -> list[Array | None]:
            return [attempt(point) for point in points]

        return self._differences.jacobian(batch, x, self.value(x), self._resolution)
