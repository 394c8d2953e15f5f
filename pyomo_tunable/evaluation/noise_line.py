"""Measures a block's noise by spare runs, so that no round is spent on it.

Spare runs lie close together, so noise that is not yet known misleads a fit to them far more than
one to a solve's own steps.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.resolution import Batch, measure_noise

# The spacing of the runs, relative to the inputs' sizes.
SPACING = 3e-6


class NoiseLine:
    """``points`` are those with which a measurement at ``x`` begins, the nearest first."""

    def __init__(self, box: BlackBox, x: Array) -> None:
        self.box, self._x, self._sizes = box, x, box.sizes
        self.points: Sequence[Array] = []

        def note(points: Sequence[Array]) -> list[Array | None]:
            self.points = points
            if len(points) > 1:
                raise EvaluationError
            return [None]

        with suppress(EvaluationError):
            self._measure(note, np.zeros(1))
        box.memory.withhold(self.points)
        box.unread_noise_lines.append(self)

    def read(self, insists: bool = False) -> None:
        """Takes in the noise that the runs show, if they are seen or the caller ``insists``."""
        box = self.box

        def seen(points: Sequence[Array]) -> list[Array | None]:
            if not insists and any(map(box.is_new, points)):
                raise EvaluationError
            return box.values(points)

        with suppress(EvaluationError):
            (value,) = seen([self._x])
            if value is not None and (noise := self._measure(seen, value)).any():
                box.resolution.take_in(noise, value)
            del box.unread_noise_lines[: box.unread_noise_lines.index(self) + 1]

    def _measure(self, batch: Batch, value: Array) -> Array:
        bounds = self.box.lower, self.box.upper
        return measure_noise(batch, self._x, value, self._sizes, bounds, SPACING)[0]
