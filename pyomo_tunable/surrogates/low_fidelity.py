"""A cheaper simulator as a surrogate.

With d = x - center, the surrogate is

    true(center) + true'(center) d + trust * (cheap(x) - cheap(center) - cheap'(center) d),

so the cheap simulator supplies only the curvature. ``trust`` starts at 1 for each output, and is
refitted when earlier iterates show that it is far off. At 0 the cheap simulator is ignored.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.surrogate import Request
from pyomo_tunable.surrogates.cheap import CheapSimulator, Tangent

# Within this relative step the Jacobians give the change in value, since a loose integrator's
# values and Jacobians need not fit each other.
SHORT_STEP = 1e-2
# Curvature that looks this much larger over a shorter step is noise.
NOISY = 10.0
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
        true = Tangent(x, request.exact.value(x), request.exact.jacobian(x))
        if previous is not None:
            return CorrectedSimulator(true, previous.simulator, previous)
        return CorrectedSimulator(true, CheapSimulator(self.value, self.jacobian, request), None)

    def _trend(self, request: Request) -> CheapSimulator:
        """For a block without a Jacobian: the solver then fits the difference from this."""
        return CheapSimulator(self.value, self.jacobian, request, central=False)


class CorrectedSimulator:
    """The surrogate of the module's docstring. It carries what is learned to the next one."""

    _counts_itself = True

    def __init__(
        self,
        true: Tangent,
        simulator: CheapSimulator,
        previous: "CorrectedSimulator | None",
    ) -> None:
        self.true, self.simulator, self.sizes = true, simulator, simulator.sizes
        self.failed_at: Array | None = None if previous is None else previous.failed_at
        self.trust: Array = np.ones(true.value.size) if previous is None else previous.trust
        # Remainders of the true and the cheap simulator over the latest steps.
        self.evidence: list[tuple[Array, Array]] = [] if previous is None else previous.evidence
        self.barred: bool = previous is not None and self._is_barred(previous)
        self.cheap = None if self.barred else self._cheap_tangent()
        if previous is None:
            slopes = np.linalg.norm(true.jacobian * self.sizes, axis=1)
            self.curvature = FIRST_CURVATURE * np.where(
                slopes > 0, slopes, np.maximum(1.0, np.abs(true.value))
            )
        else:
            self.curvature = previous.curvature
            self._learn(previous)
        last_step = np.inf if previous is None else self._distance(previous.true.x)
        self._share = self.trust * self._is_smooth(min(last_step, 1.0) ** 2 * SHORT_STEP)

    def value(self, x: Array) -> Array:
        """The corrected outputs."""
        step = x - self.true.x
        linear = self.true.value + self.true.jacobian @ step
        if self.cheap is None or not self._share.any() or not step.any():
            return linear
        try:
            if self._distance(x) < SHORT_STEP:
                remainder = (self.simulator.jacobian(x) - self.cheap.jacobian) @ step / 2
            else:
                remainder = self.simulator.value(x) - self.cheap.value - self.cheap.jacobian @ step
        except EvaluationError:
            self.failed_at = x.copy()
            raise
        return linear + self._share * remainder

    def jacobian(self, x: Array) -> Array:
        """The corrected Jacobian."""
        if self.cheap is None or not self._share.any() or np.array_equal(x, self.true.x):
            return self.true.jacobian
        change = self.simulator.jacobian(x) - self.cheap.jacobian
        return self.true.jacobian + self._share[:, None] * change

    def error(self, x: Array) -> Array:
        """The curvature that the cheap simulator has missed so far, times half the squared step."""
        return self.curvature * self._distance(x) ** 2 / 2

    def _distance(self, x: Array) -> float:
        return float(np.linalg.norm((x - self.true.x) / self.sizes))

    def _is_smooth(self, next_step: float) -> Any:
        """For each output, whether the cheap curvature stands out from noise over ``next_step``."""
        if self.cheap is None or not self.trust.any():
            return False
        short = float(np.clip(next_step, SHORTEST_STEP / NOISY, SHORT_STEP**2))
        try:
            near, far = (self.simulator.bending(self.cheap, step) for step in (short, SHORT_STEP))
        except EvaluationError:
            return True
        return near <= NOISY * far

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
