"""Finite differences that stay within bounds, with steps that the simulator resolves."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.resolution import CLEAR, Batch, Resolution, measure_noise

# Multiples of the step that each attempt at a column uses; later ones replace failed points.
SCALES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.55, 0.95, 0.85, 0.75, 0.65)
FIRST_ORDER = tuple((sign * scale,) for scale in SCALES for sign in (1, -1))
SECOND_ORDER = tuple(
    (first * scale, second * scale)
    for scale in SCALES
    for first, second in ((1, -1), (1, 2), (-1, -2))
)
LONGEST_STEP = np.pi / 30
# Forward differences of values with more relative noise than this would mislead from the start.
FORWARD_NOISE = 1e-7
# The ratio of the steps tried on an input that shows no effect.
LENGTHENING = 30.0


class Differences:
    """A difference scheme that adapts to one simulator.

    ``step`` is the shortest forward step, relative to the inputs' ``sizes``. Unless it is
    ``trusted`` to suit the simulator, the noise is measured before the first Jacobian.
    ``grain`` is the length below which an input has proved to have no effect, as if rounded.
    """

    def __init__(
        self, lower: Array, upper: Array, sizes: Array, step: float, trusted: bool = True
    ) -> None:
        self.lower, self.upper, self.sizes = lower, upper, sizes
        self.central = False
        self.grain = np.zeros(sizes.size)
        self._step = max(step, EPSILON)
        self._needs_measuring = not trusted
        self._relative_noise = 0.0
        self._variation: Array | float = 0.0
        self._responds = np.zeros(sizes.size, dtype=bool)

    def jacobian(self, batch: Batch, x: Array, value: Array, resolution: Resolution) -> Array:
        """The Jacobian at ``x``, where the function has ``value``. Fixed inputs get zeros."""
        if self._needs_measuring:
            self.measure(batch, x, value, resolution)
        noise = np.maximum(resolution.noise(value), EPSILON * np.abs(value))
        variation = self._variation + 0 * noise
        self._relative_noise = (noise / np.where(variation > 0, variation, np.inf)).max()
        # An output that has shown nothing but noise sets the step only if all are like that.
        is_drowned = (variation == 0) & (resolution.measured > 0)
        if is_drowned.any() and not variation.any():
            self._relative_noise = 1.0
        self.central |= self._relative_noise > FORWARD_NOISE
        jacobian, steps = np.zeros((value.size, x.size)), self.steps(x)
        movable = np.flatnonzero(steps > np.spacing(np.abs(x))).tolist()
        jacobian[:, movable] = self._columns(batch, x, value, movable, steps, self.central)
        self._responds |= jacobian.any(axis=0)
        for i in movable:
            if not self._responds[i]:
                jacobian[:, i] = self._lengthened(batch, x, value, i, noise)
        if self.grain.any():
            resolution.measured = np.maximum(
                resolution.measured, np.abs(jacobian) @ self.grain / 10
            )
        clear = np.abs(jacobian) * steps > CLEAR * noise[:, None]
        if self._relative_noise < 1:
            jacobian[is_drowned] *= clear[is_drowned]
        self._variation = np.maximum(variation, np.abs(jacobian * self.sizes * clear).max(axis=1))
        return jacobian

    def measure(
        self,
        batch: Batch,
        x: Array,
        value: Array,
        resolution: Resolution,
        spacing: float | None = None,
    ) -> bool:
        """Measures the noise at ``x``, by runs ``spacing`` or more apart. True if it is news."""
        before = np.maximum(resolution.noise(value), 4 * EPSILON * np.abs(value))
        noise, variation = measure_noise(
            batch, x, value, self.sizes, (self.lower, self.upper), spacing
        )
        resolution.take_in(noise, value)
        self._needs_measuring = False
        if not np.any(self._variation):
            self._variation = variation
        now = np.maximum(resolution.noise(value), 4 * EPSILON * np.abs(value))
        return bool(((now > 10 * before) | (before > 10 * now)).any())

    def steps(self, x: Array) -> Array:
        """The step in each input, short enough for a one-sided stencil to fit."""
        accuracy = max(self._step**2, self._relative_noise)
        share = accuracy ** (1 / 3 if self.central else 1 / 2)
        # The last bits of a variable far from zero are a grain too.
        grain = np.maximum(self.grain, 1e3 * np.spacing(np.abs(x)) * (np.abs(x) > self.sizes))
        steps = np.maximum(min(share, max(LONGEST_STEP, self._step)) * self.sizes, 10 * grain)
        return np.minimum(steps, np.maximum(self.upper - x, x - self.lower) / 2.5)

    def _lengthened(self, batch: Batch, x: Array, value: Array, i: int, noise: Array) -> Array:
        """A column that came out as zero, which it is not until a longer step agrees."""
        first = step = self.steps(x)[i]
        room = max(self.upper[i] - x[i], x[i] - self.lower[i])
        longest = min(LONGEST_STEP * max(self.sizes[i], room if room < np.inf else 0), room / 2.5)

        def column(step: float, central: bool = False) -> Array:
            return self._columns(batch, x, value, [i], np.full(x.size, step), central)[:, 0]

        try:
            if first >= longest or not column(longest).any():
                return np.zeros(value.size)
            while (step := min(LENGTHENING * step, longest)) < longest and not column(step).any():
                pass
            slopes = column(min(10 * step, longest), central=True)
        except EvaluationError:
            return np.zeros(value.size)
        if (np.abs(slopes) * first > CLEAR * noise).any():  # the outputs could have shown it
            self.grain[i], self.central = step, True
        self._responds[i] = slopes.any()
        return slopes

    def _columns(
        self,
        batch: Batch,
        x: Array,
        value: Array,
        inputs: Sequence[int],
        steps: Array,
        central: bool,
    ) -> Array:
        columns = {}
        waiting = {i: self._stencils(x, i, steps[i], central) for i in inputs}
        while waiting:
            stencils = {}
            for i, attempts in waiting.items():
                if (stencil := next(attempts, None)) is None:
                    raise EvaluationError(f"Every finite difference in input {i} failed.")
                stencils[i] = stencil
            points = [along_axis(x, i, moved) for i in stencils for moved in stencils[i]]
            values = iter(batch(points))
            for i, stencil in stencils.items():
                changes = [None if (v := next(values)) is None else v - value for _ in stencil]
                if all(change is not None for change in changes):
                    columns[i] = _slope(stencil - x[i], np.array(changes))
                    del waiting[i]
        return np.array([columns[i] for i in inputs]).reshape(-1, value.size).T

    def _stencils(self, x: Array, i: int, step: float, central: bool) -> Iterator[Array]:
        for multiples in SECOND_ORDER if central else FIRST_ORDER:
            moved = x[i] + step * np.array(multiples)
            if ((self.lower[i] <= moved) & (moved <= self.upper[i]) & (moved != x[i])).all():
                yield moved


def along_axis(x: Array, i: int, moved: float) -> Array:
    """``x`` with one entry replaced."""
    point = x.copy()
    point[i] = moved
    return point


def _slope(offsets: Array, changes: Array) -> Array:
    """The derivative at 0 of the line or parabola through (0, 0) and the given points."""
    quotients = changes / offsets[:, None]
    if offsets.size == 1:
        return quotients[0]
    return (quotients[0] * offsets[1] - quotients[1] * offsets[0]) / (offsets[1] - offsets[0])
