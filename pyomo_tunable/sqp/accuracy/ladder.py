"""A block's sources from the cheapest to the truth, and the climb from one to the next."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.sqp.accuracy import route
from pyomo_tunable.sqp.accuracy.block_models import BlockModel, Tolerances
from pyomo_tunable.sqp.accuracy.built import Built
from pyomo_tunable.sqp.accuracy.knob import Knob
from pyomo_tunable.sqp.accuracy.makers import Makers
from pyomo_tunable.sqp.accuracy.rules import ModelRules
from pyomo_tunable.sqp.accuracy.rung_errors import Errors, RungErrors
from pyomo_tunable.sqp.accuracy.tangent import Tangent

# A smooth rung is solved beyond its error, which teaches the next one its curvature: to that error
# times this multiple of its price, in runs of the next.
BEYOND_ERROR = 0.1
# Two rungs contradict each other if they differ by this share of the outputs' sizes.
CONTRADICTION = 0.5


class Ladder:
    """Makes one block's models, each from the rung in use, with a lower one as its trend.

    A solve climbs where the paper's error conditions fail, and never descends. A builder is a rung
    that makes its own models to order, and is left only if it does not pay.

    Attributes:
        rung: The place of the simulator in use, once no builder is.
        is_contradicted: Whether the last climb showed the rung below to be far off.
    """

    def __init__(
        self,
        box: BlackBox,
        start: Array,
        rules: ModelRules,
        may_fit: bool,
        sizes: Callable[[], Array],
    ) -> None:
        """``sizes`` gives the outputs' present sizes."""
        self.rungs = rungs = Rungs.of(box)
        self.rung = route.first_rung(rungs, start[box.block.inputs]) if rungs.cheap else 0
        self.is_contradicted = False
        self.errors = RungErrors(sizes)
        self.knob = Knob(rungs, self.errors)
        self.makers = Makers(rungs, rules.secants, may_fit, sizes)
        self._built: Built | None = None
        if not isinstance(box.block.surrogate, Fidelities | None):
            self._built = Built(box, rules.match, rules.secants(box), sizes)
        self._maker: Any = None
        self._model: Any = None
        self._wanted = Tolerances(*np.zeros((2, box.shape[0])))
        self._failures = 0

    @property
    def is_untested(self) -> bool:
        """Whether the rung in use is a cheap one of whose error nothing is known."""
        cheap = self.rungs.cheap
        return self.rung < len(cheap) and not self.errors.is_known(cheap[self.rung])

    @property
    def upcoming(self) -> BlackBox | None:
        """The simulator that the next model is sure to run at its center."""
        return None if self._built else self.rungs.boxes[self.rung]

    def first_simulator(self, start: Array) -> BlackBox:
        """The one whose runs tell the inputs' sizes: the first rung that works, or the truth."""
        self._find_working_rung(start[self.rungs.truth.block.inputs])
        return self.upcoming or self.rungs.truth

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
        if self.is_untested:
            self.errors.notice(old)
        if self.rung < len(self.rungs.cheap) and self._fails_at(x):
            self._failures += 1
            if self._is_tentative() or (self._failures > 1 and not self.rungs.is_rough):
                old.slope_bias = self.errors.sizes()  # which calls for a better rung
        if (maker := self._maker_at(x)) is not before or old.box is not maker.box:
            return self._rated(maker.build(x, wanted, 0, None))
        return self._rated(maker.succeed(old, x, growth, wanted))

    def renewed(self, old: BlockModel) -> BlockModel | None:
        """``old`` with what was learned since; ``None`` if later models have spoilt it."""
        if type(old) is not type(self._model) or old.box is not self._maker.box:
            return None
        model = self._maker.renewed(old)
        return model and self._rated(model, is_new=False)

    def anchored(self, old: Any, for_good: bool) -> BlockModel:
        """A model at the same center from a better simulator, if there is one."""
        if self._built:
            return self._built.anchored(old, for_good)
        if old.can_anchor and old.rung == self.rung < len(self.rungs.cheap):
            self.climb(old)
        return self.build(old.center, self._wanted)

    def reviewed(self, old: Any) -> BlockModel | None:
        """A model without a fault of ``old`` that may have halted the steps, if it has one."""
        if self._built:
            return old if old.measure_noise() else None
        if not isinstance(old, Tangent) or old.trend is None or self.makers.shuns_trend:
            return None
        self.makers.shuns_trend = True
        return self.build(old.center, self._wanted)

    def climb(self, model: BlockModel, may_stay: bool = False) -> None:
        """Runs the next rung worth a visit at the model's center, and goes on with that one.

        With ``may_stay``, a first test that the rung in use passes lets it go on.
        """
        rungs, rung, is_test = self.rungs, self.rung, self.is_untested
        shortfall = self._shortfall(model)
        self.makers.below, self.rung = model, route.next_rung(rungs, rung, shortfall)
        try:
            gaps = self.errors.compare(model, better := rungs.boxes[self.rung])
            if rungs.is_rough:
                self.rung = self.knob.past_plateau(model, self.rung, gaps, shortfall)
        except EvaluationError:
            self.is_contradicted = is_test
            return
        if is_test:
            weights = np.abs(np.ones(len(gaps.value)) if (w := self._wanted.weights) is None else w)
            far = CONTRADICTION * weights @ self.errors.sizes_at_centers()
            self.is_contradicted = bool(weights @ np.maximum(*gaps) >= far)
            serves = self.makers.can_afford(rung, self.rung)
            if weights @ gaps.slope >= far and better.block.jacobian is not None:
                self.makers.forget()
            elif may_stay and not (serves or self._exceeds(gaps, model)):
                self.makers.below, self.rung, self.is_contradicted = None, rung, False
                return
        self._extrapolate(gaps, rung)

    def measure_from_below(self, x: Array) -> None:
        """Estimates the errors of the rung in use from the cheapest, where no climb has."""
        with suppress(EvaluationError):
            gaps = np.abs(self.rungs.boxes[self.rung].value(x) - self.rungs.cheap[0].value(x))
            self._extrapolate(Errors(gaps, gaps), 0)

    def give_up_rung(self) -> bool:
        """Goes one rung up without evidence. False if no true function is above."""
        can_climb = self.rung < len(self.rungs.cheap) and self.rungs.truth in self.rungs.boxes
        if can_climb:
            self.rung = route.next_rung(self.rungs, self.rung, np.ones(1))
        return can_climb

    def _extrapolate(self, gaps: Errors, below: int) -> None:
        """Takes the errors of the rung in use from its ``gaps`` to one below, after Richardson."""
        own, lower = route.accuracies(self.rungs)[[self.rung, below]]
        ratio = own / lower if lower else 0.0
        self.errors.measured = gaps.times(ratio / max(1 - ratio, ratio))

    def _find_working_rung(self, x: Array) -> None:
        """Climbs past the cheap rungs that fail at ``x``."""
        while self.rung < len(self.rungs.boxes) - 1 and self._fails_at(x):
            if self.rungs.is_rough and not self._is_tentative():  # the tolerance is not the cause
                return
            self.rung += 1

    def _fails_at(self, x: Array) -> bool:
        return self.rungs.boxes[self.rung].values([x])[0] is None

    def _is_tentative(self) -> bool:
        return self.rungs.cheap[self.rung].rung.parts["value"][0].is_tentative

    def _maker_at(self, x: Array) -> Any:
        """What makes the next model, at today's prices."""
        self.rungs.read_clock(x)
        if self._built and not self._built.pays():
            self._built = None
        self._maker = self._built or self.makers.of(self.rung)
        return self._maker

    def _rated(self, model: Any, is_new: bool = True) -> BlockModel:
        """``model`` with its place on the ladder, its allowance and its errors."""
        self._model = model
        model.is_spent = (
            self._built.allowance() if self._built else self.makers.allowance(self.rung)
        )
        model.rung = self.rung
        self.rungs.truth.ledger.costs.surrogate_builds += is_new and bool(self.rungs.cheap)
        if self.rung < len(self.rungs.cheap):
            box, truth = self.rungs.cheap[self.rung], self.rungs.truth
            is_loose = not self.knob.is_exhausted and box.rung.accuracy > truth.ledger.settings.tol
            model.is_anchored, model.can_anchor = False, truth in self.rungs.boxes or is_loose
            model.bias, model.slope_bias = errors = self._relevant_errors(model.center)
            if self.rungs.is_rough:
                model.jitter = np.nan_to_num(errors.value, posinf=0.0)
                # Until the end, Jacobians show the way through jitter. Otherwise it is noise.
                box.stated_noise = model.jitter * (not (is_loose and isinstance(model, Tangent)))
        return model

    def _relevant_errors(self, x: Array) -> Errors:
        """Those of the rung in use, as far as they should make the solve climb."""
        rungs, box = self.rungs, self.rungs.cheap[self.rung]
        errors = self.errors.of(box, x)
        if rungs.is_rough:
            is_truth = self.knob.is_exhausted and not self.knob.is_noisy
            return Errors(*np.zeros_like(errors)) if is_truth else errors
        better = route.next_rung(rungs, self.rung, np.ones(1))
        share = rungs.prices[self.rung] / rungs.prices[better]
        # Until it is tested, a rung may cost what one step on the next one does.
        if self.is_untested and box.meter.runs * share >= route.runs_per_step(rungs.boxes[better]):
            return Errors(self.errors.sizes(), self.errors.sizes())
        return errors.times(BEYOND_ERROR * share)

    def _falls_short(self, model: Any) -> bool:
        """Whether a better rung is there, and the model's errors call for it."""
        can_climb = self.rung < len(self.rungs.boxes) - 1 and not self.knob.is_exhausted
        return (
            can_climb
            and model.rung == self.rung
            and self._exceeds(Errors(model.bias, model.slope_bias), model)
        )

    def _exceeds(self, errors: Errors, model: BlockModel) -> bool:
        allowed = self._wanted.jacobian_tolerance * model.input_sizes()
        return bool((np.maximum(*errors) > allowed).any())

    def _shortfall(self, model: BlockModel) -> Array:
        """How many times too large each error is for the answer."""
        if self._wanted.final is None:
            return np.ones(1)
        excess = np.maximum(model.bias, model.slope_bias) / self._wanted.final
        return np.nan_to_num(excess, nan=1.0, posinf=1.0)
