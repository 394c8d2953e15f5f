"""Learns the curvature that a large block's surrogates get wrong, in limited memory."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.sqp.accuracy.tangent import Remainder, Tangent
from pyomo_tunable.sqp.step.limited_memory import bfgs_correction, memory_for
from pyomo_tunable.sqp.step.structured import LowRank, StructuredHessian

# Two surrogates share an error if their misses of each other's Jacobian agree to this share.
SHARED_MISS = 0.5
# With more entries than this, even the shortest memory would be too large.
LARGEST_JACOBIAN = 2_000_000


@dataclass(frozen=True)
class LowRankCurvature:
    """For each output, a diagonal and a low-rank matrix to add to the surrogate's Hessian."""

    diagonals: Array
    corrections: dict[int, LowRank]
    kept: Array

    def times(self, step: Array) -> Array:
        """Each output's added Hessian times ``step``."""
        products = self.diagonals * step
        for output, correction in self.corrections.items():
            products[output] += correction.times(step)
        return products

    def added_to(self, hessian: Any, weights: Array) -> StructuredHessian:
        """``hessian`` plus the weighted sum of the added ones."""
        parts = [LowRank(c.vectors, weights[i] * c.middle) for i, c in self.corrections.items()]
        added = StructuredHessian(sparse.diags_array(weights @ self.diagonals), parts)
        return StructuredHessian.of(hessian).plus(added)


class LimitedCorrection:
    """BFGS on the outer iterates, for each output, with the surrogate as its first matrix.

    A surrogate that has no curvature at all then costs about what having none does.
    """

    def __init__(self, outputs: int, inputs: int) -> None:
        self._sizes = np.ones(inputs)
        entries = outputs * inputs
        self._secants: deque[tuple[Array, Array, Array]] = deque(
            maxlen=memory_for(2 * entries) if entries <= LARGEST_JACOBIAN else 0
        )
        self.added: LowRankCurvature | None = None

    def learn(self, old: Tangent, claimed: Remainder, new: Tangent) -> None:
        """Compares the remainder that ``old`` claimed with what ``new`` found at its center."""
        self._sizes = new.box.sizes
        step, change = claimed.step, new.center_jacobian - old.center_jacobian
        miss = self._norms(change - claimed.jacobian)
        doubt = 4 * (old.center_jacobian_error + new.center_jacobian_error)
        clear = np.linalg.norm(change - claimed.jacobian, axis=1) > doubt
        clear &= miss > 1e-12 * self._norms(new.center_jacobian)
        if not (self._secants.maxlen and step.any() and clear.any()):
            return
        try:
            expected = -new.remainder(old.center).jacobian
        except EvaluationError:
            expected = claimed.jacobian
        # A builder may have mended the error, and amending its surrogate would then spoil it.
        clear &= self._norms(expected - claimed.jacobian) <= SHARED_MISS * miss
        if not clear.any():
            self._secants.clear()
            self.added = None
            return
        self._secants.append((step, expected * clear[:, None], change * clear[:, None]))

        # Unexplored directions get the curvature that was lacking, as far as all of it was.
        seen = change @ step
        signs, square = np.where(seen < 0, -1.0, 1.0), np.sum((step / self._sizes) ** 2)
        lacking = np.clip(1 - expected @ step / np.where(seen == 0, np.inf, seen), 0.0, 1.0)
        levels = clear * lacking**2 * seen / square
        diagonals = levels[:, None] / self._sizes**2
        steps, claims, changes = (np.array(part) for part in zip(*self._secants, strict=True))
        corrections = {}
        for i in np.flatnonzero(changes.any(axis=(0, 2))).tolist():
            first = claims[:, i] + diagonals[i] * steps
            found = bfgs_correction(list(signs[i] * steps), np.vstack([first, changes[:, i]]))
            corrections[i] = LowRank(found.vectors, signs[i] * found.middle)
        self.added = LowRankCurvature(diagonals, corrections, np.ones(levels.size))

    def _norms(self, jacobian: Array) -> Array:
        return np.linalg.norm(jacobian * self._sizes, axis=1)
