"""A limit on the length of outer steps, for where error bounds set none or have proved hopeful."""

from collections import deque

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.result import Status, Stop

# Steps from one iterate that may fail or be rejected.
MAX_SETBACKS = 20
# The next step's reach, relative to a step that was rejected or accepted.
REJECTED, ACCEPTED = 0.4, 3.0
# Curvature that was learned from steps is trusted for this multiple of their reach.
EXTRAPOLATION = 3.0
# A fitted model's first reach, and the shares of a predicted decrease that are poor and good.
FIRST_FITTED, POOR, GOOD = 0.4, 0.1, 0.7
FITTED_GROWTH = 2.0


class Reach:
    """``length`` is relative to the inputs' sizes. ``setbacks`` counts since the last success."""

    def __init__(self) -> None:
        self.length = np.inf
        self.setbacks = 0
        self._recent: deque[float] = deque(maxlen=2)

    def reset(self, is_fitted: bool) -> None:
        """Forgets all setbacks."""
        self.length, self.setbacks = FIRST_FITTED if is_fitted else np.inf, 0

    def shorten(self, distance: float, failure: EvaluationError | None = None) -> None:
        """Takes in a step that failed or was rejected."""
        self.length = REJECTED * distance
        self.setbacks += 1
        if failure is not None and self.is_spent:
            raise Stop(Status.EVALUATION_FAILED, str(failure)) from failure

    def lengthen(self, distance: float, has_learned_curvature: bool) -> None:
        """Takes in a step that was accepted."""
        self._recent.append(ACCEPTED * distance)
        self.length, self.setbacks = max(self.length, ACCEPTED * distance), 0
        if has_learned_curvature:
            self.length = min(self.length, EXTRAPOLATION * max(self._recent))

    def adapt(self, distance: float, achieved: float) -> None:
        """Takes in a step on a fitted model, which ``achieved`` this share of its promise."""
        factor = FITTED_GROWTH if achieved > GOOD else 1.0 if achieved > POOR else 0.5
        self.length, self.setbacks = max(factor * distance, self.length * min(factor / 2, 1)), 0

    @property
    def is_spent(self) -> bool:
        """Whether shorter steps are not worth trying."""
        return self.setbacks > MAX_SETBACKS
