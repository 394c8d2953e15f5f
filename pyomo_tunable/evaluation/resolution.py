"""What a simulator resolves: the digits that it prints, and the noise in them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, Mask

# Evaluates several points, perhaps side by side. A point that fails gives None.
Batch = Callable[[Sequence[Array]], list[Array | None]]

# A number that takes more digits than this has not been rounded.
MOST_DIGITS = 12
# Short numbers can be chance. An output counts as rounded after this many changes.
CHANGES_NEEDED = 3
# A change stands out if it is this many times the noise.
CLEAR = 10.0
# A number this small, with so few bits, is what is left when equal terms cancel.
REMNANT, REMNANT_BITS = 1e-9, 6
# The slopes that such numbers feign are below this multiple of them.
REMNANT_SLOPE = 1e6
NOISE_SAMPLES = 6
NOISE_SPACINGS = (1e-6, 1e-4, 1e-2)


class Resolution:
    """The noise in each output, as a standard deviation.

    Rounding shows in the values themselves, at no cost. Other noise has to be ``measured``.
    """

    def __init__(self, outputs: int) -> None:
        self.measured = np.zeros(outputs)
        self._measured_on: Array | None = None
        self._remnants = np.zeros(outputs)
        self.is_round_off = np.zeros(outputs, dtype=bool)
        self.has_changed = np.zeros(outputs, dtype=bool)
        self._digits = np.zeros(outputs)
        self._last_place = np.full(outputs, np.inf)
        self._is_single = np.ones(outputs, dtype=bool)
        self._changes = np.zeros(outputs, dtype=int)
        self._latest: tuple[Array, Array] | None = None

    def without_round_off(self, jacobian: Array, sizes: Array) -> Array:
        """``jacobian`` with zeros for outputs that are zero but for round-off, as a balance is.

        An equation that all runs have met looks the same in its values, but has real slopes.
        """
        self.is_round_off = self._remnants < np.inf
        if not self.is_round_off.any():
            return jacobian
        most = np.maximum(REMNANT_SLOPE * self._remnants, REMNANT**1.5)
        self.is_round_off &= np.abs(jacobian) @ sizes < most
        return jacobian * ~self.is_round_off[:, None]

    def take_in(self, noise: Array, value: Array) -> None:
        """Replaces the measured noise by that found in outputs of this magnitude."""
        self.measured, self._measured_on = noise, np.abs(value)

    def is_outdated(self, value: Array) -> bool:
        """Whether the noise has yet to be measured, or was on outputs far larger than these."""
        on = self._measured_on
        return on is None or bool(((on > CLEAR * np.abs(value)) & (self.measured > 0)).any())

    def observe(self, x: Array, value: Array) -> None:
        """Counts the digits of a run's outputs."""
        latest, self._latest = self._latest, (x, value)
        is_remnant = (np.abs(value) < REMNANT) & (np.frexp(value)[0] * 2**REMNANT_BITS % 1 == 0)
        self._remnants = np.where(is_remnant, np.maximum(self._remnants, np.abs(value)), np.inf)
        if latest is not None:
            self.has_changed |= value != latest[1]
        short = self._digits <= MOST_DIGITS
        if not (short | self._is_single).any():
            return
        digits = _digits(value[short])
        self._digits[short] = np.maximum(self._digits[short], digits)
        places = np.where(value[short] == 0, np.inf, _exponents(value[short]) + 1 - digits)
        self._last_place[short] = np.minimum(self._last_place[short], places)
        with np.errstate(over="ignore"):
            self._is_single &= value == value.astype(np.float32)
        # An exact function of round numbers is round too.
        if latest is not None and not is_round(x[x != latest[0]][:9]).any():
            self._changes += value != latest[1]

    def noise(self, value: Array) -> Array:
        """The noise in outputs of this magnitude, beyond round-off."""
        known = np.maximum(
            self.measured, np.nan_to_num(self._remnants, posinf=0.0) * self.is_round_off
        )
        is_rounded = (self._changes >= CHANGES_NEEDED) & (
            (self._digits <= MOST_DIGITS) | self._is_single
        )
        if not is_rounded.any():
            return known
        significant = np.where(value == 0, -np.inf, _exponents(value) + 1 - self._digits)
        is_printed = (self._digits <= MOST_DIGITS) & np.isfinite(self._last_place)
        printed = np.where(is_printed, 10.0 ** np.maximum(significant, self._last_place), 0.0)
        single = self._is_single * np.abs(value) * float(np.finfo(np.float32).eps)
        quantum = np.where(is_rounded, np.maximum(printed, single), 0.0)
        return np.maximum(known, quantum / math.sqrt(12))


def measure_noise(
    batch: Batch,
    x: Array,
    value: Array,
    sizes: Array,
    bounds: tuple[Array, Array],
    spacing: float | None = None,
) -> tuple[Array, Array]:
    """The noise in each output near ``x``, and about how much the output changes over ``sizes``.

    Noise is what a cubic leaves unexplained in samples along a short line. Values that come in
    steps, such as rounded ones, look constant on too short a line, so that is then lengthened.
    With a ``spacing``, relative to the sizes, it starts at that and only the noise is sought.
    """
    lower, upper = bounds
    direction = np.where(upper - x >= x - lower, 1.0, -1.0)
    direction *= 1 - 0.5 * (np.arange(1, x.size + 1) * math.e % 1)
    room = np.maximum(upper - x, x - lower) / NOISE_SAMPLES
    positions = np.sqrt(np.arange(1.0, NOISE_SAMPLES + 1) * NOISE_SAMPLES)
    noise, variation = np.zeros(value.size), np.zeros(value.size)
    wants_variation, shortest = spacing is None, spacing or 0.0
    for spacing in sorted({max(usual, shortest) for usual in NOISE_SPACINGS}):
        stride = direction * np.minimum(spacing * sizes, room)
        points = [np.clip(x + t * stride, lower, upper) for t in positions]
        (scout,) = batch([points[-1 if spacing == NOISE_SPACINGS[-1] else 0]])
        if scout is not None and not (scout != value)[variation == 0].any():
            continue
        kept = [(t, v) for t, v in zip(positions, batch(points), strict=True) if v is not None]
        if len(kept) < 4:
            continue
        changes = np.array([0 * value] + [v - value for _, v in kept])
        powers = np.vander([0.0] + [t for t, _ in kept], 4)
        misfit = changes - powers @ np.linalg.lstsq(powers, changes, rcond=None)[0]
        deviation = np.sqrt((misfit**2).sum(axis=0) / (len(kept) - 3))
        noise = np.where(variation > 0, noise, deviation)
        spread = np.abs(changes).max(axis=0)
        spread *= (spread > CLEAR * deviation) / (spacing * NOISE_SAMPLES)
        variation = np.where(variation > 0, variation, spread)
        if (variation if wants_variation else changes.any(axis=0)).all():
            break
    return np.where(noise > 4 * EPSILON * np.abs(value), noise, 0.0), variation


def is_round(numbers: Array, digits: int = MOST_DIGITS) -> Mask:
    """Whether each number can be written with that many significant digits."""
    return _digits(numbers) <= digits


def _exponents(numbers: Array) -> Array:
    return np.floor(np.log10(np.clip(np.abs(numbers), 1e-290, None)))


def _digits(numbers: Array) -> Array:
    """The significant digits that each number needs, or one more than ``MOST_DIGITS``."""
    shifted = (np.abs(numbers) / 10.0 ** _exponents(numbers))[:, None] * 10.0 ** np.arange(
        MOST_DIGITS
    )
    is_whole = np.abs(shifted - np.round(shifted)) <= 4 * EPSILON * shifted
    return np.where(is_whole.any(axis=1), is_whole.argmax(axis=1), MOST_DIGITS) + 1.0
