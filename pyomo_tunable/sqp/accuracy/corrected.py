"""A block's surrogate, corrected by what the solver knows about its error."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.resolution import measure_noise
from pyomo_tunable.evaluation.surrogates import CheckedSurrogate

# A bound is reported when the error at the center exceeds it by this factor and is not round-off.
UNDERSTATEMENT = 10.0
VALUE_FLOOR, JACOBIAN_FLOOR = 1e-7, 1e-5
# Away from the center a bound may be off by any constant. Beyond this one it counts as false.
LARGEST_HONEST_CONSTANT = 1e5


@dataclass(frozen=True)
class AddedCurvature:
    """For each output, a Hessian to add, and 1 or 0 for whether the surrogate's curvature stays."""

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


class Corrected:
    """A tangent at the center, plus the surrogate's remainder, plus added curvature.

    The tangent is the true functions' where their results are at hand, and else the surrogate's.
    """

    def __init__(self, surrogate: CheckedSurrogate, center: Array, magnitudes: Array) -> None:
        self.surrogate = surrogate
        self.box = surrogate.box
        self.center = center
        self._largest = magnitudes
        self.has_hessian = surrogate.has_hessian
        self.added: Any = None
        self.is_anchored = False
        self.understates = False
        self._own_noise = np.zeros(self.box.shape[0])
        self._noise_is_measured = False
        self.center_value = self._own_value = surrogate.value(center)
        self.center_jacobian = self._own_jacobian = surrogate.jacobian(center)
        self.center_error = self._own_error = surrogate.error(center)
        self.center_jacobian_error = surrogate.jacobian_error(center)
        self.jitter = np.zeros(self.box.shape[0])
        # An error that is nearly the same at both ends of a step cancels in its decrease. The
        # package's own cheap models say what is worth heeding, and what differs between models.
        heeded = getattr(surrogate.built, "_heeded", None)
        self.is_cheap = heeded is not None
        if heeded is not None:
            self.center_error, self.center_jacobian_error, self.jitter = heeded

    def noise(self, value: Array) -> Array:
        """The noise measured in the surrogate or in the true outputs, which the model inherits."""
        return np.maximum(self._own_noise, self.box.noise(value))

    def measure_noise(self) -> bool:
        """Measures the noise in the surrogate's values, once. True if there is any."""

        def attempt(x: Array) -> Array | None:
            try:
                return self.surrogate.value(x)
            except EvaluationError:
                return None

        if self._noise_is_measured:
            return False
        self._noise_is_measured = True
        box = self.box
        self._own_noise, _ = measure_noise(
            lambda points: [attempt(x) for x in points],
            self.center,
            self._own_value,
            box.sizes,
            (box.lower, box.upper),
        )
        return bool(self._own_noise.any())

    def with_curvature(self, added: Any) -> "Corrected":
        """The same model with other added curvature."""
        amended = copy.copy(self)
        amended.added = added
        return amended

    def anchor_value(self) -> None:
        """Takes the value at the center from the true function."""
        self.center_value = self.box.value(self.center)
        error = np.abs(self.center_value - self._own_value)
        self._audit("value", error, self._own_error, VALUE_FLOOR * self._magnitudes())
        self.center_error = self.jitter = np.zeros(error.size)

    def anchor(self) -> None:
        """Takes the tangent from the true functions, simulating if need be."""
        self.anchor_value()
        self.center_jacobian = self.box.jacobian(self.center)
        if not self.is_anchored and not self.box.noise(self.center_value).any():
            error = np.linalg.norm(self.center_jacobian - self._own_jacobian, axis=1)
            floor = JACOBIAN_FLOOR * self._magnitudes() / self.box.sizes.min()
            self._audit("Jacobian", error, self.center_jacobian_error, floor)
        self.center_jacobian_error = np.zeros(self.center_value.size)
        self.is_anchored = True

    def moved(self, center: Array) -> "Corrected":
        """The same curvature, under the true tangent at another center."""
        moved = copy.copy(self)
        moved.center = center
        moved._own_value = self.surrogate.value(center)
        moved._own_jacobian = self.surrogate.jacobian(center)
        moved._own_error = np.nan_to_num(self.surrogate.error(center), posinf=0)
        moved.center_value = self.box.value(center)
        moved.center_jacobian = self.box.jacobian(center)
        moved.center_error = moved.center_jacobian_error = np.zeros(moved.center_value.size)
        moved.is_anchored = True
        return moved

    def value(self, x: Array) -> Array:
        """The corrected outputs."""
        step, remainder = x - self.center, self._value_remainder(x)
        if self.added is not None:
            remainder = self.added.kept * remainder + self.added.times(step) @ step / 2
        return self.center_value + (self.center_jacobian @ step + remainder)

    def jacobian(self, x: Array) -> Array:
        """The corrected Jacobian."""
        remainder = self.surrogate.jacobian(x) - self._own_jacobian
        if self.added is not None:
            remainder = self.added.kept[:, None] * remainder + self.added.times(x - self.center)
        return self.center_jacobian + remainder

    def hessian(self, x: Array, weights: Array) -> Any:
        """The corrected weighted Hessian."""
        if self.added is None:
            return self.surrogate.hessian(x, weights)
        return self.added.added_to(self.surrogate.hessian(x, weights * self.added.kept), weights)

    def remainder(self, x: Array) -> Remainder:
        """The remainder of the surrogate as it was built."""
        jacobian = self.surrogate.jacobian(x) - self._own_jacobian
        return Remainder(x - self.center, self._value_remainder(x), jacobian)

    def is_intact(self) -> bool:
        """Whether the surrogate still has the tangent that it was built with."""
        try:
            value, jacobian = (
                self.surrogate.value(self.center),
                self.surrogate.jacobian(self.center),
            )
        except EvaluationError:
            return False
        change = (
            np.abs(value - self._own_value) + np.abs(jacobian - self._own_jacobian) @ self.box.sizes
        )
        return bool((change <= VALUE_FLOOR * self._magnitudes()).all())

    def error_growth(self, x: Array) -> Array:
        """How much the error bound at ``x`` exceeds that at the center."""
        error = self.surrogate.error(x)
        trusted = np.isfinite(error)
        growth = np.where(trusted, error, 0.0) - self._own_error
        return np.where(trusted, np.maximum(growth, 0.0), np.inf)

    def audit_at(self, x: Array, claimed: Array, growth: Array) -> None:
        """Checks the outputs ``claimed`` at ``x`` against the true ones, if those are known."""
        if self.box.knows("value", x):
            true = self.box.value(x)
            floor = 10 * VALUE_FLOOR * self._magnitudes() + LARGEST_HONEST_CONSTANT * growth
            self._audit("value", np.abs(true - claimed), self._own_error + growth, floor)

    def _audit(self, what: str, error: Array, bound: Array, floor: Array) -> None:
        """Warns of each output whose error is far above its bound."""
        if self.is_cheap:  # an estimate of the package's own, which its user cannot mend
            return
        block = self.box.block
        for i in np.flatnonzero(error > UNDERSTATEMENT * bound + floor).tolist():
            self.understates = True
            self.box.ledger.warnings.setdefault(
                (block.name, i),
                f"Block '{block.name}', output '{block.output_names[i]}': the surrogate's error "
                f"bound was {bound[i]:.1e} where its {what} was off by {error[i]:.1e}.",
            )

    def _magnitudes(self) -> Array:
        """What round-off in each output is relative to."""
        own = np.abs(self.center_value) + np.abs(self.center_jacobian) @ self.box.sizes
        return np.maximum(self._largest, own)

    def _value_remainder(self, x: Array) -> Array:
        return self.surrogate.value(x) - self._own_value - self._own_jacobian @ (x - self.center)
