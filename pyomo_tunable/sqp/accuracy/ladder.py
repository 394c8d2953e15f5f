"""A block's sources from the cheapest to the truth, and the choice among them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Source
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.sqp.accuracy import route
from pyomo_tunable.sqp.accuracy.block_models import BlockModel, Tolerances
from pyomo_tunable.sqp.accuracy.built import Built
from pyomo_tunable.sqp.accuracy.fitted import Fitted
from pyomo_tunable.sqp.accuracy.rules import ModelRules
from pyomo_tunable.sqp.accuracy.rung_errors import ASSUMED, Errors, RungErrors
from pyomo_tunable.sqp.accuracy.tangents import Tangents, Unmodelled
from pyomo_tunable.sqp.step.curvature import MAX_DENSE_INPUTS

# The inner iteration may call a rung whose value and Jacobian cost this share of a run.
AFFORDABLE = 0.12
# Its calls may cost this share of a run in all: a further step could save no more.
INNER_SHARE = 0.5
# Nor does it leave less of the residual than this multiple of a call's price, in runs.
LEFT = 0.1
# Work below this share of a true run is not worth saving.
TRIFLE = 0.05
# A rung is solved beyond its error while that is cheap: to its error times this multiple of its
# price, in runs of the next rung.
HEED = 4.0
# Two rungs contradict each other if they differ by this share of the outputs' sizes.
CONTRADICTION = 0.5
# An error that keeps this share of itself has not fallen.
UNCHANGED = 0.9
# A builder's model replaces about this many steps on the truth, so it may cost as many true runs.
BUILDER_WORTH = 3.0


class Ladder:
    """Makes one block's models, each from the rung in use, with a lower one as its trend.

    A solve climbs where the paper's error conditions fail, and never descends. A builder is one
    rung, which makes its own models to order.

    Attributes:
        is_contradicted: Whether the last climb showed the rung below to be far off.
        is_exhausted: Whether a knob has stopped lowering the error.
        is_noisy: Whether runs at that finest setting differ by about their error.
    """

    def __init__(
        self,
        box: BlackBox,
        start: Array,
        rules: ModelRules,
        may_fit: bool,
        sizes: Callable[[], Array],
    ) -> None:
        self.rungs = Rungs.of(box)
        self.rung = route.first_rung(self.rungs, start[box.block.inputs]) if self.rungs.cheap else 0
        self.is_contradicted = self.is_exhausted = self.is_noisy = False
        self._rules, self._may_fit, self._errors = rules, may_fit, RungErrors(sizes)
        self._tangents = Tangents(box, rules.secants)
        self._maker: Any = None
        if not isinstance(box.block.surrogate, Fidelities | None):
            self._maker = Built(box, rules.match, rules.secants(box), sizes)
        self._model: Any = None
        self._below: Any = None
        self._wanted: Tolerances | None = None
        self._has_fallen = self._shuns_trend = False
        self._steps = self._failures = 0

    @property
    def is_untested(self) -> bool:
        """Whether the rung in use is a cheap one of whose error nothing is known."""
        cheap = self.rungs.cheap
        return self.rung < len(cheap) and not self._errors.is_known(cheap[self.rung])

    @property
    def upcoming(self) -> BlackBox | None:
        """The simulator that the next model is sure to run at its center."""
        return None if isinstance(self._maker, Built) else self.rungs.boxes[self.rung]

    def first_simulator(self, start: Array) -> BlackBox | None:
        """The one whose runs tell the inputs' sizes: the first rung that works, or the truth."""
        if not self.rungs.cheap:
            return self.rungs.truth
        self._find_working_rung(start[self.rungs.truth.block.inputs])
        return self.upcoming

    def build(
        self, x: Array, wanted: Tolerances, refinements: int = 0, trial: Array | None = None
    ) -> BlockModel:
        """A model at ``x``; from a better rung, if the last one was too inaccurate at ``x``."""
        self._wanted = wanted
        if trial is not None and np.array_equal(trial, x) and self._falls_short(self._model):
            self.climb(self._model, may_stay=True)
        self._find_working_rung(x)
        return self._rated(self._maker_at(x).build(x, wanted, refinements, trial))

    def succeed(self, old: BlockModel, x: Array, growth: Array, wanted: Tolerances) -> BlockModel:
        """The model that follows ``old`` at ``x``, where its error grew by ``growth``."""
        self._wanted, before = wanted, self._maker
        self._steps += 1
        if self.is_untested:
            self._errors.notice(old)
        box = self.upcoming
        if box in self.rungs.cheap and box.values([x])[0] is None:
            self._failures += 1
            if self._is_tentative() or (self._failures > 1 and not self.rungs.is_rough):
                old.slope_bias = self._errors.sizes()  # which calls for a better rung
        if (maker := self._maker_at(x)) is not before or old.box is not maker.box:
            return self._rated(maker.build(x, wanted, 0, None))
        return self._rated(maker.succeed(old, x, growth, wanted))

    def renewed(self, old: BlockModel) -> BlockModel | None:
        """``old`` with what was learned since; ``None`` if later models have spoilt it."""
        if type(old) is not type(self._model) or old.box is not self._maker.box:
            return None
        model = self._maker.renewed(old)
        return model and self._rated(model, is_new=False)

    def anchored(self, old: BlockModel, for_good: bool) -> BlockModel:
        """A model at the same center from a better simulator, if there is one."""
        if isinstance(self._maker, Built):
            return self._maker.anchored(old, for_good)  # type: ignore[arg-type]
        assert self._wanted is not None
        if old.can_anchor and old.rung == self.rung:
            self.climb(old)
        return self.build(old.center, self._wanted)

    def reviewed(self, old: Any) -> BlockModel | None:
        """A model without a fault of ``old`` that may have halted the steps, if it has one."""
        if isinstance(self._maker, Built):
            return old if old.measure_noise() else None
        if self.is_exhausted and not self.is_noisy:
            self.is_noisy = True
        elif self._maker is self._tangents and old.trend is not None:
            self._shuns_trend = True
        else:
            return None
        assert self._wanted is not None
        return self.build(old.center, self._wanted)

    def climb(self, model: BlockModel, may_stay: bool = False) -> None:
        """Runs the next rung worth a visit at the model's center, and goes on with that one."""
        rungs, rung, was_untested = self.rungs, self.rung, self.is_untested
        self._below, self.rung = model, route.next_rung(rungs, rung, self._shortfall(model))
        self._resize()
        try:
            gaps = self._errors.compare(model, rungs.boxes[self.rung])
            if rungs.is_rough:
                self._pass_plateau(model, gaps)
        except EvaluationError:
            self.is_contradicted = was_untested
            return
        if was_untested:
            weights = np.abs(self._weights())
            far = CONTRADICTION * weights @ self._errors.sizes()
            self.is_contradicted = bool(weights @ np.maximum(*gaps) >= far)
            if weights @ gaps.slope >= far and rungs.boxes[self.rung].block.jacobian is not None:
                self._tangents = Tangents(rungs.truth, self._rules.secants)
            elif may_stay and not self._exceeds(gaps, model) and not self._is_affordable(rung):
                self.rung, self.is_contradicted = rung, False
                return
        ratio = np.divide(*route.accuracies(rungs)[[self.rung, rung]])
        self._errors.measured = gaps.times(min(ratio / max(1 - ratio, 1e-9), 1.0))

    def give_up_rung(self) -> bool:
        """Goes one rung up without evidence. False if there is no better simulator."""
        if isinstance(self._maker, Built) or self.rungs.truth.block.value is None:
            return False
        if self.rung == len(self.rungs.cheap):
            return False
        self.rung = route.next_rung(self.rungs, self.rung, np.ones(1))
        return True

    def forget(self) -> None:
        """Drops what the rungs below have taught."""
        self._below, self._tangents = None, Tangents(self.rungs.truth, self._rules.secants)

    def remaining_error(self) -> tuple[str, Array] | None:
        """For a block whose truth is its finest rung, that rung's name and its errors."""
        rungs = self.rungs
        if rungs.is_rough and rungs.truth.block.value is None:
            box = rungs.cheap[self.rung]
            return box.rung.name, self._errors.of(box, self._model.center).value
        if rungs.finest is None or rungs.finest.variances is not None:
            return None
        stated = rungs.finest_error(self._model.center)
        if stated is None and self._errors.measured is None:
            return None
        return rungs.finest.name, self._errors.measured.value if stated is None else stated  # type: ignore[union-attr]

    def _find_working_rung(self, x: Array) -> None:
        """Climbs past the cheap rungs that fail at ``x``."""
        boxes = self.rungs.boxes
        while self.rung < len(boxes) - 1 and boxes[self.rung].values([x])[0] is None:
            # A knob that fails at a fair tolerance fails for another reason.
            if self.rungs.is_rough and not self._is_tentative():
                return
            self.rung += 1

    def _is_tentative(self) -> bool:
        return self.rungs.cheap[self.rung].rung.parts["value"][0].is_tentative

    def _maker_at(self, x: Array) -> Any:
        """What makes the models of the rung in use, at today's prices."""
        rungs, truth = self.rungs, self.rungs.truth
        rungs.read_clock(x)
        if isinstance(self._maker, Built):
            if self._builder_pays():
                return self._maker
            self._maker = None
        self._resize()
        box, has_ladder = rungs.boxes[self.rung], truth.block.surrogate is not None
        lower = self._lower()
        if box is not truth and not rungs.is_rough and self._is_affordable(self.rung):
            kind: Any = Unmodelled
        elif self._may_fit and box.block.jacobian is None:
            kind = Fitted
        elif lower is None and has_ladder and self._lacks_curvature(box):
            kind = Unmodelled
        else:
            kind = Tangents
        if kind is Tangents:
            self._maker, self._tangents.box = self._tangents, box
        elif not (isinstance(self._maker, kind) and self._maker.box is box):
            self._maker = kind(box)
        # A fit keeps what the rung below has taught, and so do secants, each in its own way.
        if lower is None and (kind is Fitted or not hasattr(self._below, "added")):
            lower = self._below if hasattr(self._below, "trend") else None
        if isinstance(lower, BlackBox) and kind is Tangents:
            lower.use_central_differences()
        if kind is Fitted:
            self._maker.lower_error = self._errors.sizes()
        self._maker.lower = None if self._shuns_trend else lower
        return self._maker

    def _lacks_curvature(self, box: BlackBox) -> bool:
        """Whether tangents would be poorer than the exact algorithm's own quasi-Newton matrix."""
        is_large = box.shape[1] > MAX_DENSE_INPUTS and not self.rungs.is_rough
        return is_large or self._rules.secants(box) is None

    def _lower(self) -> Source | None:
        """The finest rung below the one in use that the inner iteration can afford."""
        if self.rungs.is_rough or self._shuns_trend:
            return None
        usable = [place for place in range(self.rung) if self._is_affordable(place)]
        return self.rungs.boxes[usable[-1]] if usable else None

    def _unit_price(self) -> float:
        """That of a run of the rung in use, or of a trifle."""
        prices = self.rungs.prices
        return float(np.fmax(prices[self.rung], TRIFLE * prices[-1] * (not self.rungs.is_rough)))

    def _is_affordable(self, place: int) -> bool:
        price = self.rungs.prices[place] * _runs_per_step(self.rungs.boxes[place])
        return bool(price <= AFFORDABLE * self._unit_price())

    def _builder_pays(self) -> bool:
        rungs = self.rungs
        cost = float(rungs.builder_prices @ rungs.builder_calls)
        added = getattr(self._model, "added", None)
        is_ignored = added is not None and not added.kept.any()
        if self._steps < 2 or cost <= self._steps * (TRIFLE if is_ignored else BUILDER_WORTH):
            return True
        name = rungs.truth.block.name
        rungs.truth.ledger.warnings[name, "dropped"] = (
            f"Block '{name}': the surrogate was dropped, since it cost more than it saved: about "
            f"{cost / self._steps:.1f} true runs for each step."
        )
        return False

    def _rated(self, model: Any, is_new: bool = True) -> BlockModel:
        """``model`` with its place on the ladder, its errors and its allowance."""
        rungs, self._model = self.rungs, model
        if isinstance(self._maker, Built):
            build, call = rungs.builder_prices
            most = rungs.builder_calls[1] + (1 + build) / call if call else np.inf
            model.is_spent = lambda left: rungs.builder_calls[1] > most
            return model
        if rungs.cheap:
            rungs.truth.ledger.costs.surrogate_builds += is_new
        called = model.box if isinstance(self._maker, Unmodelled) else self._maker.lower
        if called in rungs.boxes:
            price = rungs.prices[rungs.boxes.index(called)]
            last = called.meter.runs + INNER_SHARE * self._unit_price() / price
            share = (
                LEFT
                * price
                * _runs_per_step(called)
                / self._unit_price()
                * (called is not model.box)
            )
            model.is_spent = lambda left: called.meter.runs >= last or left < share
        model.rung = self.rung
        if model.box is not rungs.truth:
            self._add_errors(model)
        return model

    def _add_errors(self, model: BlockModel) -> None:
        rungs, box = self.rungs, self.rungs.cheap[self.rung]
        errors, model.is_anchored = self._errors.of(box, model.center), False
        model.can_anchor = rungs.truth.block.value is not None or (
            not self.is_exhausted and box.rung.accuracy > box.ledger.settings.tol
        )
        if rungs.is_rough:
            errors = errors.times(0.0) if self.is_exhausted and not self.is_noisy else errors
            model.jitter = np.nan_to_num(errors.value, posinf=0.0)
            # Values alone cannot tell a smooth error from noise.
            box.stated_noise = model.jitter * isinstance(self._maker, Fitted | Unmodelled)
        else:
            better = route.next_rung(rungs, self.rung, np.ones(1))
            share = rungs.prices[self.rung] / rungs.prices[better]
            errors = errors.times(min(HEED * share, 1.0))
            # Until it is tested, a rung may cost what one step on the next one does.
            if self.is_untested and box.meter.runs * share >= _runs_per_step(rungs.boxes[better]):
                errors = Errors(self._errors.sizes(), self._errors.sizes())
        model.bias, model.slope_bias = errors

    def _falls_short(self, model: Any) -> bool:
        """Whether a better rung is there, and the model's errors call for it."""
        if isinstance(self._maker, Built) or model.rung != self.rung or self.is_exhausted:
            return False
        errors = Errors(model.bias, model.slope_bias)
        return self.rung < len(self.rungs.boxes) - 1 and self._exceeds(errors, model)

    def _exceeds(self, errors: Errors, model: BlockModel) -> bool:
        assert self._wanted is not None
        slope = self._wanted.jacobian_tolerance * model.input_sizes()
        return bool((errors.slope > slope).any() or (errors.value * 1.0 > slope).any())

    def _shortfall(self, model: BlockModel) -> Array:
        """How many times too large each error is for the answer."""
        if self._wanted is None or self._wanted.final is None:
            return np.ones(1)
        return np.nan_to_num(
            np.maximum(model.bias, model.slope_bias) / self._wanted.final, posinf=1
        )

    def _weights(self) -> Array:
        weights = None if self._wanted is None else self._wanted.weights
        return np.ones(self.rungs.truth.shape[0]) if weights is None else weights

    def _pass_plateau(self, model: BlockModel, gaps: Errors) -> None:
        """Turns a knob further while that changes nothing, and so finds the finest level."""
        cheap, x, first = self.rungs.cheap, model.center, model.rung
        goal = route.sufficient_rung(self.rungs, first, self._shortfall(model))
        before = self._errors.stated(cheap[first], x).value
        while self.rung < len(cheap):
            now = self._errors.stated(cheap[self.rung], x).value
            if gaps.value.any() and (now < UNCHANGED * before).any() or not now.any():
                self._has_fallen |= bool(now.any())
                self.is_exhausted = self.rung == len(cheap) - 1 and len(self.rungs.boxes) == len(
                    cheap
                )
                return
            if self.rung >= goal:
                if self.rungs.truth in self.rungs.boxes:
                    self.rung = len(cheap)
                else:
                    self.is_exhausted = True
                    self.is_noisy = bool((gaps.value > ASSUMED * now).any())
                return
            self.rung = goal if self._has_fallen else min(2 * self.rung - first, goal)
            self._resize()
            gaps = self._errors.compare(model, cheap[self.rung])

    def _resize(self) -> None:
        for box in self.rungs.cheap:
            box.resize(self.rungs.truth.sizes)


def _runs_per_step(box: BlackBox) -> int:
    """The runs that a value with its slopes takes."""
    return 1 if box.block.jacobian is not None else 1 + int((box.lower < box.upper).sum())
