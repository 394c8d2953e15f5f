"""Finds the noise of a simulator that is smooth only in small pieces, as an adaptive solver is.

Runs that are very close together agree, so such noise escapes a direct measurement. It shows as a
series of tiny steps whose ends the models keep missing.
"""

from collections import deque

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.resolution import NOISE_SAMPLES

# On a smooth function, the solve ends within a few steps that are shorter than this.
TINY_STEP = 1e-4
# A miss counts if it exceeds this multiple of what curvature could cause.
MARGIN = 2.0


class Roughness:
    """Watches how each model misses the end of its step."""

    def __init__(self) -> None:
        self._misses: deque[Array] = deque(maxlen=NOISE_SAMPLES)

    def after(self, distance: float, miss: Array, variation: Array) -> Array:
        """Takes in a step. Returns each output's noise, or 0 where none has shown."""
        if distance > TINY_STEP:
            self._misses.clear()
        else:
            self._misses.append(miss * (np.abs(miss) > MARGIN * distance**2 * variation))
        if len(self._misses) < NOISE_SAMPLES:
            return 0 * miss
        return np.sqrt(np.mean(np.square(self._misses), axis=0))
