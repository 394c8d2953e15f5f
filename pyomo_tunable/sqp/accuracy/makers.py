"""Decides by the prices how a rung is modelled, and what its inner iteration may spend."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.sqp.accuracy.block_models import BlockModel
from pyomo_tunable.sqp.accuracy.corrected import Corrected
from pyomo_tunable.sqp.accuracy.fitted import Fitted
from pyomo_tunable.sqp.accuracy.route import runs_per_step
from pyomo_tunable.sqp.accuracy.tangent import Tangent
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

Maker = Fitted | Tangents | Unmodelled


class Makers:
    """One block's makers of models. ``learner`` makes what learns curvature from Jacobians.

    Attributes:
        below: The last model of the rung below the one in use.
        shuns_trend: Whether a lower rung has proved too rough to be a trend.
    """

    def __init__(
        self,
        rungs: Rungs,
        learner: Callable[[BlackBox], Any],
        may_fit: bool,
        sizes: Callable[[], Array],
    ) -> None:
        self._rungs, self._learner, self._may_fit, self._sizes = rungs, learner, may_fit, sizes
        self.shuns_trend = False
        self.forget()

    def forget(self) -> None:
        """Drops the curvature that the rungs so far have taught."""
        self.below: BlockModel | None = None
        self._tangents = Tangents(self._rungs.truth, self._learner)
        self._maker: Maker = self._tangents

    def of(self, rung: int) -> Maker:
        """What makes this rung's models, with the best trend that it can afford."""
        box, lower = self._rungs.boxes[rung], self._lower(rung)
        kind = self._kind(rung, has_trend=lower is not None)
        if kind is Tangents:
            self._maker, self._tangents.box = self._tangents, box
            if lower is not None:
                lower.use_central_differences()
        elif not (isinstance(self._maker, kind) and self._maker.box is box):
            self._maker = kind(box)
        maker, below = self._maker, self.below
        # The last model below is a trend that costs nothing. Secants carry its curvature already.
        is_carried = kind is Tangents and isinstance(below, Tangent)
        if not isinstance(below, Corrected) or is_carried or self.shuns_trend:
            below = None
        maker.lower = lower or below
        if isinstance(maker, Fitted):
            maker.lower_error = self._sizes()
        return maker

    def allowance(self, rung: int) -> Callable[[float], bool]:
        """The ``is_spent`` of a model that has just been made."""
        boxes, maker = self._rungs.boxes, self._maker
        called = maker.box if isinstance(maker, Unmodelled) else maker.lower
        if not isinstance(called, BlackBox):
            return lambda left: False
        price = self._share(boxes.index(called), rung)
        last = called.meter.runs + INNER_SHARE / price
        least = 0.0 if called is maker.box else LEFT * price * runs_per_step(called)
        return lambda left: called.meter.runs >= last or left < least

    def can_afford(self, place: int, rung: int) -> bool:
        """Whether the inner iteration on ``rung`` may call the one at ``place``."""
        is_smooth = not self._rungs.is_rough and self._rungs.boxes[place] is not self._rungs.truth
        price = self._share(place, rung) * runs_per_step(self._rungs.boxes[place])
        return is_smooth and price <= AFFORDABLE

    def _kind(self, rung: int, has_trend: bool) -> Any:
        box, truth = self._rungs.boxes[rung], self._rungs.truth
        if self.can_afford(rung, rung):
            return Unmodelled
        if self._may_fit and box.block.jacobian is None:
            return Fitted
        # A large block's own quasi-Newton matrix, in its metric, is better than secants by output.
        is_large = box.shape[1] > MAX_DENSE_INPUTS and not self._rungs.is_rough
        lacks_curvature = not has_trend and (is_large or self._learner(box) is None)
        return Unmodelled if lacks_curvature and truth.block.surrogate is not None else Tangents

    def _lower(self, rung: int) -> BlackBox | None:
        usable = [place for place in range(rung) if self.can_afford(place, rung)]
        return self._rungs.boxes[usable[-1]] if usable and not self.shuns_trend else None

    def _share(self, place: int, rung: int) -> float:
        """The price at ``place``, in runs of ``rung`` or else in trifles."""
        prices = self._rungs.prices
        trifle = 0.0 if self._rungs.is_rough else TRIFLE * prices[-1]
        return float(np.nan_to_num(prices[place] / max(prices[rung], trifle), nan=1.0))
