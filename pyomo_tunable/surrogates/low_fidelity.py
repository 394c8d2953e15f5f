"""A cheaper simulator as a surrogate.

With d = x - center, the surrogate is

    true(center) + true'(center) d + trust * (cheap(x) - cheap(center) - cheap'(center) d),

so the cheap simulator supplies only the curvature. ``trust`` starts at 1 for each output, and is
refitted when earlier iterates show that it is far off. At 0 the cheap simulator is ignored.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.shapes import as_array
from pyomo_tunable.surrogate import Array, Request

DIFFERENCE_STEP = 1e-5
# Over a shorter relative step, round-off and differencing errors hide the curvature.
SHORTEST_STEP = 1e-5
REMEMBERED_STEPS = 3
# A failure within this share of the last step bars the way, and the cheap simulator is dropped.
NEAR_FAILURE = 0.5
# Until a step has been seen, the missing curvature is guessed to be this share of the slope.
FIRST_CURVATURE = 0.1
# A fitted trust is of use if it leaves less than the first share of the true curvature unexplained.
# It replaces the current one if it leaves less than the second share of what that one does.
USEFUL, CLEAR_GAIN = 0.8, 0.5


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


class LowFidelity:
    """Makes a surrogate of a cheaper simulator with the same inputs and outputs.

    The block needs its true ``value``, which is run once at each iterate, with its Jacobian.

    Args:
        value: ``value(x)``, the cheap simulator's outputs.
        jacobian: ``jacobian(x)``, their Jacobian. Without it, central differences of ``value``.
    """

    def __init__(
        self, value: Callable[[Array], Any], jacobian: Callable[[Array], Any] | None = None
    ) -> None:
        if not callable(value) or not (jacobian is None or callable(jacobian)):
            raise TypeError("LowFidelity takes the functions value(x) and, if any, jacobian(x).")
        self.value = value
        self.jacobian = jacobian

    def __call__(self, request: Request) -> "CorrectedSimulator":
        """The cheap simulator, corrected to first order at ``request.x``."""
        if request.exact is None:
            raise ValueError(
                "LowFidelity corrects towards the true outputs: give the block a value."
            )
        x, previous = request.x, request.previous
        sizes = _sizes(request) if previous is None else previous.sizes
        true = Tangent(x, request.exact.value(x), request.exact.jacobian(x))
        return CorrectedSimulator(true, CheapSimulator(self, request, true, sizes), sizes, previous)


class CheapSimulator:
    """The user's cheap functions, checked, with differences in place of a missing Jacobian."""

    def __init__(self, given: LowFidelity, request: Request, true: Tangent, sizes: Array) -> None:
        self._given, self._shape = given, true.jacobian.shape
        self._differences = Differences(
            *_bounds(request), np.minimum(1.0, sizes), DIFFERENCE_STEP, central=True
        )
        self._latest: tuple[Array, Array] | None = None

    def value(self, x: Array) -> Array:
        """The outputs at ``x``."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            returned = self._given.value(x.copy())
            self._latest = x.copy(), as_array(returned, self._shape[:1], "LowFidelity's value")
        return self._latest[1]

    def jacobian(self, x: Array) -> Array:
        """Their Jacobian at ``x``."""
        if self._given.jacobian is None:
            return self._differences.jacobian(self._values, x, self.value(x))
        return as_array(self._given.jacobian(x.copy()), self._shape, "LowFidelity's jacobian")

    def _values(self, points: Sequence[Array]) -> list[Array | None]:
        def attempt(x: Array) -> Array | None:
            try:
                return self.value(x)
            except EvaluationError:
                return None

        return [attempt(x) for x in points]


class CorrectedSimulator:
    """The surrogate of the module's docstring. It carries what is learned to the next one."""

    def __init__(
        self,
        true: Tangent,
        simulator: CheapSimulator,
        sizes: Array,
        previous: "CorrectedSimulator | None",
    ) -> None:
        self.true, self.simulator, self.sizes = true, simulator, sizes
        self.failed_at: Array | None = None if previous is None else previous.failed_at
        self.trust: Array = np.ones(true.value.size) if previous is None else previous.trust
        # Remainders of the true and the cheap simulator over the latest steps.
        self.evidence: list[tuple[Array, Array]] = [] if previous is None else previous.evidence
        self.barred: bool = previous is not None and self._is_barred(previous)
        self.cheap = None if self.barred else self._cheap_tangent()
        if previous is None:
            slopes = np.linalg.norm(true.jacobian * sizes, axis=1)
            self.curvature = FIRST_CURVATURE * np.where(
                slopes > 0, slopes, np.maximum(1.0, np.abs(true.value))
            )
        else:
            self.curvature = previous.curvature
            self._learn(previous)

    def value(self, x: Array) -> Array:
        """The corrected outputs."""
        step = x - self.true.x
        linear = self.true.value + self.true.jacobian @ step
        if self.cheap is None or not self.trust.any() or not step.any():
            return linear
        try:
            change = self.simulator.value(x) - self.cheap.value
        except EvaluationError:
            self.failed_at = x.copy()
            raise
        return linear + self.trust * (change - self.cheap.jacobian @ step)

    def jacobian(self, x: Array) -> Array:
        """The corrected Jacobian."""
        if self.cheap is None or not self.trust.any() or np.array_equal(x, self.true.x):
            return self.true.jacobian
        change = self.simulator.jacobian(x) - self.cheap.jacobian
        return self.true.jacobian + self.trust[:, None] * change

    def error(self, x: Array) -> Array:
        """The curvature that the cheap simulator has missed so far, times half the squared step."""
        return self.curvature * self._distance(x) ** 2 / 2

    def _distance(self, x: Array) -> float:
        return float(np.linalg.norm((x - self.true.x) / self.sizes))

    def _is_barred(self, previous: "CorrectedSimulator") -> bool:
        """Whether the last step ended where the cheap simulator begins to fail."""
        if previous.barred or previous.failed_at is None:
            return previous.barred
        return self._distance(previous.failed_at) <= NEAR_FAILURE * self._distance(previous.true.x)

    def _cheap_tangent(self) -> Tangent | None:
        x = self.true.x
        try:
            return Tangent(x, self.simulator.value(x), self.simulator.jacobian(x))
        except EvaluationError:
            return None

    def _learn(self, previous: "CorrectedSimulator") -> None:
        """Refits the trust and the missing curvature to the step from the previous center."""
        if self._distance(previous.true.x) < SHORTEST_STEP:
            return
        true = previous.true.remainder(self.true, self.sizes)
        cheap = np.zeros_like(true)
        if self.cheap is not None and previous.cheap is not None:
            cheap = previous.cheap.remainder(self.cheap, self.sizes)
        self.evidence = [*self.evidence, (true, cheap)][-REMEMBERED_STEPS:]
        true, cheap = (np.hstack(remainders) for remainders in zip(*self.evidence, strict=True))

        def misfit(trust: Array) -> Array:
            return np.linalg.norm(true - trust[:, None] * cheap, axis=1)

        ignored = np.zeros_like(self.trust)
        fitted = np.maximum((true * cheap).sum(axis=1), 0) / np.maximum(
            (cheap**2).sum(axis=1), np.finfo(float).tiny
        )
        fitted = np.where(misfit(fitted) < USEFUL * misfit(ignored), fitted, ignored)
        # The solver learns what the surrogates lack, so the trust changes only for a clear gain.
        gains = (misfit(fitted) < CLEAR_GAIN * misfit(self.trust)) | (
            misfit(ignored) < misfit(self.trust)
        )
        self.trust = np.where(gains, fitted, self.trust)
        self.curvature = misfit(self.trust) / np.sqrt(2 * len(self.evidence))


def _bounds(request: Request) -> tuple[Array, Array]:
    free = np.full(request.x.size, np.inf)
    return (
        -free if request.lower is None else request.lower,
        free if request.upper is None else request.upper,
    )


def _sizes(request: Request) -> Array:
    """Each input's magnitude, from the start and the bounds."""
    reach = np.abs(_bounds(request)).max(axis=0)
    return np.minimum(np.maximum(1.0, np.abs(request.x)), np.where(reach > 0, reach, 1.0))
