"""Finite differences that stay within bounds, and a measurement of the noise that limits them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError

# Evaluates several points, perhaps side by side. A point that fails gives None.
Batch = Callable[[Sequence[Array]], list[Array | None]]

# Multiples of the step that each attempt at a column uses; later ones replace failed points.
SCALES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.55, 0.95, 0.85, 0.75, 0.65)
FIRST_ORDER = tuple((sign * scale,) for scale in SCALES for sign in (1, -1))
SECOND_ORDER = tuple(
    (first * scale, second * scale)
    for scale in SCALES
    for first, second in ((1, -1), (1, 2), (-1, -2))
)
NOISE_SAMPLES = 7
NOISE_SPACINGS = (1e-6, 1e-4, 1e-2)


@dataclass(frozen=True)
class Differences:
    """A difference scheme over a box. ``sizes`` are the inputs' typical magnitudes."""

    lower: Array
    upper: Array
    sizes: Array
    step: float
    central: bool = False

    def jacobian(self, batch: Batch, x: Array, value: Array) -> Array:
        """The Jacobian at ``x``, where the function has ``value``. Fixed inputs get zeros."""
        jacobian = np.zeros((value.size, x.size))
        steps = self.steps(x)
        movable = np.flatnonzero(steps > np.spacing(np.abs(x))).tolist()
        waiting = {i: self._stencils(x, i, steps[i]) for i in movable}
        while waiting:
            stencils = {i: next(attempts, None) for i, attempts in waiting.items()}
            points = []
            for i, stencil in stencils.items():
                if stencil is None:
                    raise EvaluationError(f"Every finite difference in input {i} failed.")
                points += [np.where(np.arange(x.size) == i, moved, x) for moved in stencil]
            values = iter(batch(points))
            for i, stencil in stencils.items():
                assert stencil is not None
                changes = [None if (v := next(values)) is None else v - value for _ in stencil]
                if all(change is not None for change in changes):
                    jacobian[:, i] = _slope(stencil - x[i], np.array(changes))
                    del waiting[i]
        return jacobian

    def steps(self, x: Array) -> Array:
        """The step in each input, short enough for a one-sided stencil to fit."""
        room = np.maximum(self.upper - x, x - self.lower)
        return np.minimum(self.step * np.maximum(self.sizes, np.abs(x)), room / 2.5)

    def _stencils(self, x: Array, i: int, step: float) -> Iterator[Array]:
        for multiples in SECOND_ORDER if self.central else FIRST_ORDER:
            moved = x[i] + step * np.array(multiples)
            if ((self.lower[i] <= moved) & (moved <= self.upper[i]) & (moved != x[i])).all():
                yield moved

    def noise(self, batch: Batch, x: Array, value: Array) -> Array:
        """The standard deviation of each output's noise near ``x``.

        It is what a cubic leaves unexplained in samples along a short line. Values that come in
        steps, such as rounded ones, look constant on too short a line, so that is then lengthened.
        """
        direction = np.where(self.upper - x >= x - self.lower, 1.0, -1.0)
        direction *= 1 - 0.5 * (np.arange(x.size) * math.e % 1)
        room = np.maximum(self.upper - x, x - self.lower) / NOISE_SAMPLES
        positions = np.sqrt(np.arange(1.0, NOISE_SAMPLES + 1)) * math.sqrt(NOISE_SAMPLES)
        noise, measured = np.zeros(value.size), np.zeros(value.size, dtype=bool)
        for spacing in NOISE_SPACINGS:
            stride = direction * np.minimum(spacing * np.maximum(self.sizes, np.abs(x)), room)
            values = batch([np.clip(x + t * stride, self.lower, self.upper) for t in positions])
            kept = [(t, v) for t, v in zip(positions, values, strict=True) if v is not None]
            if len(kept) < 4:
                continue
            changes = np.array([0 * value] + [v - value for _, v in kept])
            powers = np.vander([0.0] + [t for t, _ in kept], 4)
            misfit = changes - powers @ np.linalg.lstsq(powers, changes, rcond=None)[0]
            deviation = np.sqrt((misfit**2).sum(axis=0) / (len(kept) - 3))
            noise = np.where(measured, noise, deviation)
            measured |= (changes != 0).any(axis=0)
            if measured.all():
                break
        return noise


def _slope(offsets: Array, changes: Array) -> Array:
    """The derivative at 0 of the line or parabola through (0, 0) and the given points."""
    quotients = changes / offsets[:, None]
    if offsets.size == 1:
        return quotients[0]
    return (quotients[0] * offsets[1] - quotients[1] * offsets[0]) / (offsets[1] - offsets[0])
