"""Learns the curvature that a block's surrogates get wrong, from how each misses the next."""

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.resolution import CLEAR
from pyomo_tunable.sqp.accuracy.tangent import AddedCurvature, Remainder, Tangent
from pyomo_tunable.sqp.safeguards.limited_correction import SHARED_MISS, LimitedCorrection
from pyomo_tunable.sqp.step.curvature import MAX_DENSE_INPUTS
from pyomo_tunable.sqp.step.quasi_newton import QuasiNewton, change_at_end

# The most numbers that a block's Hessians, one for each output, may hold.
MAX_HESSIAN_ENTRIES = 4_000_000
# An error whose measured order is this close to 2 is quadratic: possibly, and surely.
POSSIBLY, SURELY = 0.5, 0.1
# An estimate is used if it would have left no more than this share of the last miss.
USEFUL, SUPERIOR = 0.9, 0.5


class SecantCorrection:
    """Picks, for each output, whichever of three models predicted the last Jacobian best.

    The surrogate as built is right for an error of third order, as of a Galerkin model. With an
    error of second order the outer iteration converges only linearly, so a secant estimate of the
    error's Hessian is added. Where the surrogate's curvature is worse than none, a quasi-Newton
    estimate replaces it, so that a useless surrogate costs about what having none does.
    """

    def __init__(self, outputs: int, inputs: int) -> None:
        self._affordable = outputs * inputs**2 <= MAX_HESSIAN_ENTRIES
        self._sizes = np.ones(inputs)
        self._lacking, self._whole = QuasiNewton(outputs, inputs), QuasiNewton(outputs, inputs)
        self._estimates: tuple[Array, Array] | None = None
        self.added: AddedCurvature | None = None

    def learn(self, old: Tangent, claimed: Remainder, new: Tangent) -> None:
        """Compares the remainder that ``old`` claimed with what ``new`` found at its center."""
        step, self._sizes = claimed.step, new.box.sizes
        change = new.center_jacobian - old.center_jacobian
        miss = new.center_value - old.center_value - old.center_jacobian @ step - claimed.value
        jacobian_miss = change - claimed.jacobian
        if not self._affordable or not step.any():
            return

        # Values that jitter would spoil the cubic along the step.
        ends = (old.center_value, new.center_value), (old.center_jacobian, new.center_jacobian)
        is_smooth = np.abs(change @ step) > CLEAR**2 * new.jitter
        at_end = np.where(is_smooth[:, None], change_at_end(new.center, step, *ends), change)
        self._whole.add(step, at_end, self._sizes)
        if new.trend is None:
            self.added = AddedCurvature(self._whole.each(self._sizes), np.zeros(miss.size))
            return

        norms = self._norms
        doubt = 4 * (old.center_jacobian_error + new.center_jacobian_error)
        clear = np.linalg.norm(jacobian_miss, axis=1) > doubt + 1e-12 * np.abs(change).sum(axis=1)
        # For an error c * distance**order, this quotient is the order.
        off_two = np.abs(jacobian_miss @ step / np.where(miss == 0, np.inf, miss) - 2)
        amended, replaced = clear & (off_two < POSSIBLY), np.zeros(miss.size, dtype=bool)
        telling = amended
        if self._estimates is None:  # curvature that is worse than none needs no second witness
            replaced = clear & (SUPERIOR * norms(jacobian_miss) > 0.75 * norms(change))
        if self._estimates is not None:
            plain = norms(jacobian_miss)
            left = norms(jacobian_miss - self._estimates[0] @ step)
            amended = clear & ((left < USEFUL * plain) | (off_two < SURELY))
            best = np.minimum(plain, left)
            replaced = clear & (norms(change - self._estimates[1] @ step) < SUPERIOR * best)
            if not self._lacking.spans_inputs:
                replaced &= plain > SUPERIOR * norms(change)
        if amended.any():
            shared = self._shares_miss(new, old, jacobian_miss)
            amended, telling = amended & shared, telling & shared
        self._lacking.add(step, jacobian_miss * (telling | amended)[:, None], self._sizes)
        lacking, whole = self._lacking.each(self._sizes), self._whole.each(self._sizes)
        self._estimates = lacking, whole
        hessians = np.where(replaced[:, None, None], whole, lacking * amended[:, None, None])
        self.added = (
            AddedCurvature(hessians, 1.0 - replaced) if (amended | replaced).any() else None
        )

    def _shares_miss(self, new: Tangent, old: Tangent, miss: Array) -> NDArray[np.bool_]:
        """The outputs for which ``new`` has the error that made ``old`` miss it by ``miss``.

        A builder may have mended that error, and amending its surrogate would then spoil it.
        """
        try:
            claimed = new.remainder(old.center).jacobian
        except EvaluationError:
            return np.ones(len(miss), dtype=bool)
        backwards = old.center_jacobian - new.center_jacobian - claimed
        return self._norms(backwards + miss) <= SHARED_MISS * self._norms(miss)

    def _norms(self, jacobian: Array) -> Array:
        return np.linalg.norm(jacobian * self._sizes, axis=1)


def secants(box: BlackBox) -> SecantCorrection | LimitedCorrection:
    """The correction that suits the block's size."""
    return (LimitedCorrection if box.shape[1] > MAX_DENSE_INPUTS else SecantCorrection)(*box.shape)
