"""A block's models as its builder makes them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.resolution import measure_noise
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.evaluation.surrogates import (
    ANY_ERROR,
    CheckedSurrogate,
    build_surrogate,
    sure_size,
)
from pyomo_tunable.sqp.accuracy.block_models import Tolerances
from pyomo_tunable.sqp.accuracy.makers import TRIFLE
from pyomo_tunable.sqp.accuracy.route import runs_per_step
from pyomo_tunable.sqp.accuracy.tangent import Tangent
from pyomo_tunable.sqp.accuracy.trend import Trend

# A bound is reported when the error at the center exceeds it by this factor and is not round-off.
UNDERSTATEMENT = 10.0
VALUE_FLOOR, JACOBIAN_FLOOR = 1e-7, 1e-5
# Away from the center a bound may be off by any constant. Beyond this one it counts as false.
LARGEST_HONEST_CONSTANT = 1e5
# A model replaces about this many steps on the truth, so it may cost as much as they do. That is
# judged over at least so many steps.
WORTH, JUDGED_STEPS = 3.0, 2


class BuiltModel(Tangent):
    """A builder's surrogate, under the truth's tangent where that is at hand and else its own."""

    trend: Trend

    def __init__(self, surrogate: CheckedSurrogate, center: Array, magnitudes: Array) -> None:
        trend, box = Trend(surrogate, center, is_binding=True), surrogate.box
        super().__init__(box, center, trend.center_value, trend.center_jacobian, trend)
        self.surrogate = surrogate
        self.understates = self.is_anchored = self._noise_is_measured = False
        self.can_anchor = box.block.value is not None
        self._largest = magnitudes
        self._own_noise = np.zeros(box.shape[0])
        self.center_error = self._own_error = surrogate.error(center)
        self.center_jacobian_error = surrogate.jacobian_error(center)
        self.is_dear = surrogate.relevant_errors is None
        if surrogate.relevant_errors is not None:
            self.center_error, self.center_jacobian_error, self.jitter = surrogate.relevant_errors
        if surrogate.has_error or not self.can_anchor:
            self.first_reach = np.inf

    def noise(self, value: Array) -> Array:
        """The noise measured in the surrogate or in the true outputs, which the model inherits."""
        return np.maximum(self._own_noise, self.box.noise(value))

    def measure_noise(self) -> bool:
        """Measures the noise in the surrogate's values, once. True if there is any."""
        if self._noise_is_measured:
            return False
        self._noise_is_measured = True
        box = self.box
        self._own_noise, _ = measure_noise(
            self.surrogate.values,
            self.center,
            self.trend.center_value,
            box.sizes,
            (box.lower, box.upper),
        )
        return bool(self._own_noise.any())

    def anchor_value(self) -> None:
        """Takes the value at the center from the true function."""
        self.center_value = self.box.value(self.center)
        error = np.abs(self.center_value - self.trend.center_value)
        self._audit("value", error, self._own_error, VALUE_FLOOR * self._magnitudes())
        self.center_error = self.jitter = np.zeros(error.size)

    def anchor(self) -> None:
        """Takes the tangent from the true functions, simulating if need be."""
        self.anchor_value()
        self.center_jacobian = self.box.jacobian(self.center)
        if not self.is_anchored and not self.box.noise(self.center_value).any():
            error = np.linalg.norm(self.center_jacobian - self.trend.center_jacobian, axis=1)
            floor = JACOBIAN_FLOOR * self._magnitudes() / self.box.sizes.min()
            self._audit("Jacobian", error, self.center_jacobian_error, floor)
        self._become_true()

    def moved(self, center: Array) -> Self:
        moved = super().moved(center)
        moved.trend = Trend(self.surrogate, center, is_binding=True)
        moved._own_error = np.nan_to_num(self.surrogate.error(center), posinf=0)
        moved._become_true()
        return moved

    def is_intact(self) -> bool:
        """Whether the surrogate still has the tangent that it was built with."""
        now, then = Trend.of(self.surrogate, self.center), self.trend
        if now is None:
            return False
        change = np.abs(now.center_value - then.center_value)
        change += np.abs(now.center_jacobian - then.center_jacobian) @ self.box.sizes
        return bool((change <= VALUE_FLOOR * self._magnitudes()).all())

    def error_growth(self, x: Array) -> Array:
        error = self.surrogate.error(x)
        trusted = np.isfinite(error)
        growth = np.maximum(np.where(trusted, error, 0.0) - self._own_error, 0.0)
        return np.where(trusted, growth, np.inf)

    def input_sizes(self) -> Array:
        """Where no true function can confirm the answer, the error may lie on the largest input."""
        sizes, jacobian, worst = self.box.sizes, self.center_jacobian, super().input_sizes()
        if self.box.block.value is None:
            return worst
        plain, scaled = (np.linalg.norm(rows, axis=1) for rows in (jacobian, jacobian * sizes))
        return np.divide(scaled, plain, out=worst, where=plain > 0)

    def audit_at(self, x: Array, claimed: Array, growth: Array) -> None:
        """Checks the outputs ``claimed`` at ``x`` against the true ones, if those are known."""
        if self.box.knows("value", x):
            true = self.box.value(x)
            floor = 10 * VALUE_FLOOR * self._magnitudes() + LARGEST_HONEST_CONSTANT * growth
            self._audit("value", np.abs(true - claimed), self._own_error + growth, floor)

    def _become_true(self) -> None:
        self.center_error = self.center_jacobian_error = np.zeros(self.center_value.size)
        self.is_anchored, self.can_anchor = True, False

    def _audit(self, what: str, error: Array, bound: Array, floor: Array) -> None:
        """Warns of each output whose error is far above its bound."""
        if not (self.is_dear and self.surrogate.has_error):  # then nothing was called a bound
            return
        block = self.box.block
        for i in np.flatnonzero(error > UNDERSTATEMENT * bound + floor).tolist():
            self.understates = True
            fault = f"error bound was {bound[i]:.1e} where its {what} was off by {error[i]:.1e}."
            if what == "Jacobian" and not self.surrogate.has_jacobian_error:
                fault = (
                    f"Jacobian was off by {error[i]:.1e}, but it has no jacobian_error to say so. "
                    "Give it one, or make it exact at request.x."
                )
            self.box.ledger.warnings.setdefault(
                (block.name, i),
                f"Block '{block.name}', output '{block.output_names[i]}': the surrogate's {fault}",
            )

    def _magnitudes(self) -> Array:
        """What round-off in each output is relative to."""
        own = np.abs(self.center_value) + np.abs(self.center_jacobian) @ self.box.sizes
        return np.maximum(self._largest, own)

    def _trend_change(self, trend: Trend, x: Array) -> Array:
        return trend.change(x)


class Built:
    """Makes the models of a block with a builder.

    ``match`` may correct each new model, and ``secants``, if any, learns the curvature they lack.
    ``magnitudes`` gives the outputs' present sizes.
    """

    def __init__(
        self,
        box: BlackBox,
        match: Callable[[BuiltModel], None],
        secants: Any,
        magnitudes: Callable[[], Array],
    ) -> None:
        self.box, self._match = box, match
        self._secants, self._magnitudes = secants, magnitudes
        self._latest: CheckedSurrogate | None = None
        self._is_distrusted = False
        self._rungs, self._steps = Rungs.of(box), 0
        self._unpriced = 0, self._rungs.builder_calls.copy()

    def build(
        self, x: Array, wanted: Tolerances, refinements: int, trial: Array | None
    ) -> BuiltModel:
        model = None
        if self._latest is None and not self.box.ledger.settings.is_set("initial_tolerance"):
            model, wanted = self._cheapest(x, wanted)
            if self._latest is not None:
                refinements, trial = 1, x
        model = model or self._ordered(x, wanted, refinements, trial)
        self._match(model)
        if model.can_anchor and (self._is_distrusted or not model.surrogate.has_error):
            model.anchor()
        return self._amended(model)

    def succeed(self, old: BuiltModel, x: Array, growth: Array, wanted: Tolerances) -> BuiltModel:
        self._steps += 1
        claim = old.remainder(x)  # asked now, since a builder may change its surrogate in place
        new = self.build(x, wanted, 0, None)
        old.audit_at(x, old.center_value + old.center_jacobian @ claim.step + claim.value, growth)
        # The jitter in a cheap model's values would pass for curvature.
        if self._secants is not None and new.is_dear:
            self._secants.learn(old, claim, new)
        return self._amended(new)

    def renewed(self, old: BuiltModel) -> BuiltModel | None:
        assert self._latest is not None
        is_intact = old.surrogate.built is not self._latest.built and old.is_intact()
        return self._amended(old) if is_intact else None

    def anchored(self, old: BuiltModel, for_good: bool) -> BuiltModel:
        """``old`` matched to the true functions at its center; all later ones, ``for_good``."""
        if self.box.block.value is not None:
            old.anchor()
            self._is_distrusted |= for_good or old.understates
        return old

    def allowance(self) -> Callable[[float], bool]:
        """The ``is_spent`` of a new model: its calls may cost what the next model does."""
        calls, (build, call) = self._rungs.builder_calls, self._rungs.builder_prices
        most = calls[1] + (1 + build) / call if call else np.inf
        return lambda left: calls[1] > most

    def pays(self) -> bool:
        """Whether the steps since the clock first gave prices have cost less than they saved."""
        rungs, added = self._rungs, self._secants and self._secants.added
        if not rungs.builder_prices.any():
            self._unpriced = self._steps, rungs.builder_calls.copy()
            return True
        steps = self._steps - self._unpriced[0]
        cost = float(rungs.builder_prices @ (rungs.builder_calls - self._unpriced[1]))
        is_ignored = added is not None and not added.kept.any()
        # A builder seldom asks for the true Jacobian, so that may be missing from a run's time.
        step = runs_per_step(self.box) + (self.box.block.jacobian is not None)
        if steps < JUDGED_STEPS or cost <= steps * (TRIFLE if is_ignored else WORTH * step):
            return True
        name = self.box.block.name
        self.box.ledger.warnings[name, "dropped"] = (
            f"Block '{name}': the surrogate was dropped, since it cost more than it saved: about "
            f"{cost / steps:.1f} true runs for each step."
        )
        return False

    def _ordered(
        self, x: Array, wanted: Tolerances, refinements: int, trial: Array | None
    ) -> BuiltModel:
        self._latest = build_surrogate(
            self.box,
            x,
            wanted.tolerance,
            wanted.jacobian_tolerance,
            self._latest,
            refinements,
            trial,
            wanted.weights,
        )
        return BuiltModel(self._latest, x, self._magnitudes())

    def _cheapest(self, x: Array, wanted: Tolerances) -> tuple[BuiltModel | None, Tolerances]:
        """The builder's loosest model if it meets the first tolerances, and those in its sizes."""
        loose = np.full(wanted.tolerance.size, ANY_ERROR)
        with suppress(Exception):
            model = self._ordered(x, Tolerances(loose, loose), 0, None)
            slopes = np.linalg.norm(model.center_jacobian, axis=1)
            errors = model.center_error, model.center_jacobian_error
            sizes = np.maximum(sure_size(np.abs(model.center_value), errors[0]), 1.0)
            slopes = np.maximum(sure_size(slopes, errors[1]), sizes / self.box.sizes.max())
            wanted = Tolerances(
                wanted.tolerance * sizes, wanted.jacobian_tolerance * np.maximum(slopes, 1.0)
            )
            fits = (errors[0] <= wanted.tolerance) & (errors[1] <= wanted.jacobian_tolerance)
            return model if fits.all() else None, wanted
        return None, wanted

    def _amended(self, model: BuiltModel) -> BuiltModel:
        is_plain = self._secants is None or not model.is_dear
        return model if is_plain else model.with_curvature(self._secants.added)
