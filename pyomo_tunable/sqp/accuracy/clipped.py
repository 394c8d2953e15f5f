"""Continues a limit that reports only its violation, max(g, 0), below zero.

A zero says only that g is not above it. A fit through such zeros would bend at the very place where
the answer lies. So they are replaced by what the runs that violate the limit let one expect.
"""

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.interpolation import Fit, nearest_runs

# Until the violating runs span the inputs, slopes are within this multiple of curvatures.
CLIPPED_SLOPE_SPREAD = 10.0


class Unclipped:
    """Does so for the outputs of one block that the model uses only as such limits."""

    def __init__(self, box: BlackBox) -> None:
        self._box = box
        self._fits: dict[int, tuple[tuple[int, int], Fit, Array]] = {}

    def values(self, center: Array, points: Array, values: Array) -> Array:
        """``values`` at ``points``, in rows, as a model around ``center`` should take them."""
        box, signs = self._box, self._box.domain.limit_sides
        if not (suspects := np.flatnonzero((values == 0).any(axis=0) & (signs != 0))).size:
            return values
        runs, values = box.memory.runs(), values.copy()
        inputs = np.array([run.x for run in runs])
        seen = np.array([run.arrays["result"][suspects] for run in runs]) * signs[suspects]
        for i, excess in zip(suspects.tolist(), seen.T, strict=True):
            box.domain.is_clipped[i] = excess.min() == 0 and 1 < (excess == 0).sum() < excess.size
            if box.domain.is_clipped[i]:
                is_zero, is_over = values[:, i] == 0, excess > 0
                found = self._continued(
                    i, center, inputs[is_over], excess[is_over], points[is_zero]
                )
                values[is_zero, i] = signs[i] * np.minimum(found, 0.0)
        return values

    def _continued(self, i: int, center: Array, inputs: Array, excess: Array, at: Array) -> Array:
        """A fit to the violating runs, around the one nearest to ``center``, at further points."""
        box = self._box
        free = box.lower < box.upper
        base = int(np.linalg.norm((inputs - center) / box.sizes, axis=1).argmin())
        if i not in self._fits or self._fits[i][0] != (base, excess.size):
            sizes = box.sizes[free]
            steps = (inputs - inputs[base])[:, free] / sizes
            chosen, missing = nearest_runs(steps)
            steps, changes = steps[chosen], excess[chosen, None] - excess[base]
            slopes = np.abs(changes / np.linalg.norm(steps, axis=1)[:, None]).max(axis=0, initial=0)
            floors = np.maximum(box.noise(np.full(box.shape[0], excess[base]))[i], EPSILON * slopes)
            spread = CLIPPED_SLOPE_SPREAD if missing.size else None
            with box.ledger.timed("build_seconds"):
                fit = Fit(steps, changes[None], (floors, 3 * floors), slopes, spread)
            self._fits[i] = (base, excess.size), fit, sizes
        _, fit, sizes = self._fits[i]
        steps = (at - inputs[base])[:, free] / sizes
        return excess[base] + np.array([fit.polynomial.value(step)[0] for step in steps])
