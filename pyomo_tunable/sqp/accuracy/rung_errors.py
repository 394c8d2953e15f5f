"""How far off the rung in use is, by its own word and by what better rungs have shown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.rung_box import CheapBox
from pyomo_tunable.sqp.accuracy.block_models import BlockModel
from pyomo_tunable.sqp.optimality import STALE

# The relative error assumed of a rung that says nothing, until a better one has been run.
ASSUMED = 1e-2
# A gap between two runs may be this many times their usual one, or as much smaller.
SCATTER = 2.0


class Errors(NamedTuple):
    """For each output, the error in its value, and in its change over one size of the inputs."""

    value: Array
    slope: Array

    def times(self, factor: float) -> "Errors":
        """A multiple of both."""
        return Errors(factor * self.value, factor * self.slope)


class RungErrors:
    """The one estimate of a block's errors. ``sizes`` gives the outputs' present sizes."""

    def __init__(self, sizes: Callable[[], Array]) -> None:
        self.sizes = sizes
        self.measured: Errors | None = None
        self._factors: Errors | None = None
        self._steepest: Array | float = 0.0
        self._latest: Array | float = np.inf

    def is_known(self, box: CheapBox) -> bool:
        """Whether anything but an assumption tells."""
        return self.measured is not None or box.states_errors

    def of(self, box: CheapBox, x: Array) -> Errors:
        """Those of ``box`` at ``x``."""
        if not box.states_errors:
            sizes = np.clip(self._latest, ASSUMED * self.sizes(), self.sizes())
            return self.measured or Errors(sizes, sizes).times(ASSUMED)
        stated = self.stated(box, x)
        units = self.sizes() if _is_bare(box, stated) else np.ones(box.shape[0])
        factors = self._factors or Errors(units, units)
        return Errors(*np.nan_to_num(np.multiply(stated, factors), nan=np.inf, posinf=np.inf))

    def stated(self, box: CheapBox, x: Array) -> Errors:
        """What ``box`` says of itself; infinite where it cannot."""
        try:
            return Errors(*box.stated_errors(x))
        except EvaluationError:
            return Errors(*[np.full(box.shape[0], np.inf)] * 2)

    def sizes_at_centers(self) -> Array:
        """The outputs' sizes, without what an inner iteration that ran away has made of them."""
        most = STALE * np.asarray(self._steepest)
        return np.where(most > 0, np.minimum(self.sizes(), most), self.sizes())

    def notice(self, model: BlockModel) -> None:
        """Takes in a model's slopes at its center."""
        slopes = np.linalg.norm(model.jacobian(model.center) * model.box.sizes, axis=1)
        self._steepest, self._latest = np.maximum(self._steepest, slopes), slopes

    def compare(self, model: BlockModel, better: BlackBox) -> Errors:
        """Runs a better rung at the model's center, and learns from the gap, which it returns."""
        x, box = model.center, model.box
        gap = slope_gap = np.abs(better.value(x) - box.value(x))
        if better.block.jacobian is not None:
            self.notice(model)
            jacobian = better.jacobian(x) * box.sizes
            miss = np.linalg.norm(jacobian - model.jacobian(x) * box.sizes, axis=1)
            steepest = np.maximum(self._steepest, np.linalg.norm(jacobian, axis=1))
            sizes = np.where(self.sizes() > 0, self.sizes(), steepest)
            slope_gap = miss / np.where(steepest > 0, steepest, np.inf) * sizes
        self.measured = gaps = Errors(gap, slope_gap)
        if isinstance(box, CheapBox) and "error" in box.rung.parts and gap.any():
            stated = self.stated(box, x)
            both = stated.value
            if isinstance(better, CheapBox):
                both = both + self.stated(better, x).value
            seen = np.divide(gaps, np.where(both > 0, both, np.inf))
            if _is_bare(box, stated):  # one gap may be small by chance
                least = np.maximum(
                    np.divide(self._factors or 0.0, SCATTER), self.sizes().clip(0, 1)
                )
                seen = np.maximum(SCATTER * seen, least)
            else:
                seen = np.maximum(seen / SCATTER, 1.0)
            self._factors = Errors(*seen)
        return gaps


def _is_bare(box: CheapBox, stated: Errors) -> bool:
    """Whether a simulator gives its tolerance as its error, which then has no unit."""
    return bool((stated.value == box.rung.accuracy).all())
