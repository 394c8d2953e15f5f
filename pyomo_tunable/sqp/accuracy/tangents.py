"""The models of a simulator that has a Jacobian, or gets one by differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Functions
from pyomo_tunable.sqp.accuracy.block_models import BlockModel
from pyomo_tunable.sqp.accuracy.tangent import Tangent
from pyomo_tunable.sqp.accuracy.trend import Trend


class Tangents:
    """Makes the tangents of ``box``, which is run once at each iterate and not in between.

    Their curvature is that of the ``lower`` source, if any, plus what the steps show it to lack.
    Both ``box`` and ``lower`` may change during a solve, and what was learned carries over.
    """

    def __init__(self, box: BlackBox, learner: Callable[[BlackBox], Any]) -> None:
        self.box = box
        self.lower: Functions | None = None
        self._new_learner = learner
        self._whole = learner(box)
        self._lacking: tuple[Functions | None, Any] = (None, None)

    def build(self, x: Array, *_: Any) -> Tangent:
        box = self.box
        model = Tangent(box, x, box.value(x), box.jacobian(x), Trend.of(self.lower, x))
        return self._amended(model)

    def succeed(self, old: Tangent, x: Array, *_: Any) -> Tangent:
        new = self.build(x)
        new.jitter = old.jitter
        if self._whole is not None:
            plain = old.without_trend()
            self._whole.learn(plain, plain.remainder(x), new.without_trend())
            if old.trend and new.trend and old.trend.source is new.trend.source:
                self._lacking[1].learn(old, old.remainder(x), new)
        return self._amended(new)

    def renewed(self, old: Tangent) -> Tangent:
        return self.build(old.center)

    def _amended(self, model: Tangent) -> Tangent:
        box, learner = self.box, self._whole
        if model.trend is not None:
            if self._lacking[0] is not self.lower:
                self._lacking = self.lower, self._new_learner(box)
            learner = self._lacking[1]
        elif box.has_hessian and box.shape[0] == 1:
            return model.with_curvature(GivenCurvature(box.hessian(model.center, np.ones(1))))
        return model if learner is None else model.with_curvature(learner.added)


@dataclass(frozen=True)
class GivenCurvature:
    """The Hessian of a block's only output."""

    hessian: Any

    def times(self, step: Array) -> Array:
        """As a row, the Hessian times ``step``."""
        return (self.hessian @ step)[None]

    def added_to(self, hessian: Any, weights: Array) -> Any:
        """``hessian`` plus the weighted one."""
        is_operator = isinstance(self.hessian, LinearOperator)
        return (aslinearoperator(hessian) if is_operator else hessian) + self.hessian * weights[0]


class Itself(BlockModel):
    """A simulator as its own model, which the inner iteration runs at every step."""

    first_reach = np.inf

    def __init__(self, box: BlackBox, center: Array) -> None:
        super().__init__(box, center, box.value(center))

    @property
    def has_hessian(self) -> bool:
        return self.box.has_hessian

    def value(self, x: Array) -> Array:
        return self.box.value(x)

    def jacobian(self, x: Array) -> Array:
        return self.box.jacobian(x)

    def hessian(self, x: Array, weights: Array) -> Any:
        return self.box.hessian(x, weights)


@dataclass
class Unmodelled:
    """Makes ``Itself``, for a simulator that is too cheap or too large to be worth a model."""

    box: BlackBox
    lower: Functions | None = None

    def build(self, x: Array, *_: Any) -> Itself:
        return Itself(self.box, x)

    def succeed(self, old: Itself, x: Array, *_: Any) -> Itself:
        return self.build(x)

    def renewed(self, old: Itself) -> Itself:
        return self.build(old.center)
