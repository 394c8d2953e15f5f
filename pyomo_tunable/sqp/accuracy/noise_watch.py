"""Tells when a fitted block's noise has to be measured.

A model's miss at the end of a step shrinks with the step, even at a kink. Noise does not.
"""

from collections import deque

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.evaluation.resolution import NOISE_SAMPLES
from pyomo_tunable.sqp.accuracy.region import Region
from pyomo_tunable.sqp.accuracy.sampling import interpolants

# A step this many times shorter than another is suspect if its miss is not under that share.
SHORTER, SMALLER = 4.0, 0.5
# The samples span no more than this, so that a cubic explains a smooth function.
LONGEST_LINE = 1e-3


class NoiseWatch:
    """Sees the steps on fitted models, and remembers the latest that a miss has spoilt."""

    def __init__(self) -> None:
        self._spoilt: deque[tuple[float, float]] = deque(maxlen=NOISE_SAMPLES)
        self._measured = float("inf")

    def has_found_noise(self, region: Region, predicted: Point, found: Point) -> bool:
        """Takes in a step. True if that led to a measurement which was news."""
        distance, promised = region.distance(predicted), region.decrease(predicted)
        miss = abs(region.decrease(found) - promised)
        if not interpolants(found) or not max(promised / 2, region.search.round_off) < miss:
            return False
        is_suspect = distance < self._measured / 100 and any(
            longer >= SHORTER * distance and miss >= SMALLER * other
            for longer, other in self._spoilt
        )
        self._spoilt.append((distance, miss))
        if not is_suspect:
            return False
        self._spoilt.clear()
        self._measured, spacing = distance, min(distance, LONGEST_LINE) / NOISE_SAMPLES
        news = sum(
            [
                model.box.differences.measure(
                    model.box.values,
                    model.center,
                    model.center_value,
                    model.box.resolution,
                    spacing,
                )
                for model, _ in interpolants(region.center)
            ]
        )
        return bool(news)
