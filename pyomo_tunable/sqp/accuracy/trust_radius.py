"""A limit on the length of outer steps, for where error bounds set none or have proved hopeful."""

from collections import deque

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.accuracy.models import surrogates_of

# Steps from one iterate that may fail or be rejected.
MAX_SETBACKS = 20
# The next step's reach, relative to a step that was rejected or accepted.
REJECTED, ACCEPTED = 0.4, 3.0
# Curvature that was learned from steps is trusted for this multiple of their reach.
EXTRAPOLATION = 3.0
# The shares of a predicted decrease that are poor and good, and the growth after a good one.
POOR, GOOD, GROWTH = 0.1, 0.7, 2.0


class TrustRadius:
    """``length`` is relative to the inputs' sizes. ``setbacks`` counts since the last success."""

    def __init__(self) -> None:
        self.length = np.inf
        self.setbacks = 0
        self._recent: deque[float] = deque(maxlen=2)

    def reset(self, point: Point) -> None:
        """Forgets all setbacks, for the model of ``point``."""
        reaches = (source.first_reach for source, _ in surrogates_of(point.model))
        self.length, self.setbacks = min(reaches), 0

    def shorten(self, distance: float, failure: EvaluationError | None = None) -> None:
        """Takes in a step that failed or was rejected."""
        self.length = REJECTED * distance
        self.setbacks += 1
        if failure is not None and self.is_spent:
            raise Stop(Status.EVALUATION_FAILED, str(failure)) from failure

    def accept(self, found: Point, distance: float, achieved: float) -> None:
        """Takes in a step to ``found``, which ``achieved`` this share of its promise."""
        self.setbacks = 0
        if not _bounds_steps(found):
            factor = GROWTH if achieved > GOOD else 1.0 if achieved > POOR else 0.5
            self.length = max(factor * distance, self.length * min(factor / 2, 1))
            return
        self._recent.append(ACCEPTED * distance)
        self.length = max(self.length, ACCEPTED * distance)
        if any(source.added for source, _ in surrogates_of(found.model)):
            self.length = min(self.length, EXTRAPOLATION * max(self._recent))

    @property
    def is_spent(self) -> bool:
        """Whether shorter steps are not worth trying."""
        return self.setbacks > MAX_SETBACKS


def _bounds_steps(point: Point) -> bool:
    return all(source.first_reach == np.inf for source, _ in surrogates_of(point.model))
