"""The inertia correction of every sparse Newton system, the SQP steps' included."""

from collections.abc import Callable

from pyomo_tunable.evaluation.deadline import check_time

# delta_w: the first shift, its growth in the first search and in later ones, its decay, its range.
FIRST_SHIFT, FIRST_GROWTH, LATER_GROWTH, DECAY = 1e-4, 100.0, 8.0, 3.0
LEAST_SHIFT, LARGEST_SHIFT = 1e-20, 1e20


class InertiaCorrection:
    """Wächter and Biegler's Algorithm IC. It starts from the shift that it last needed."""

    def __init__(self, last: float = 0.0) -> None:
        """``last`` is a shift that would be harmless, if one is known."""
        self._last = last
        self._is_indefinite = False

    def shift(self, is_convex_with: Callable[[float], bool]) -> float | None:
        """The multiple of I that the Hessian needs; ``None`` if none helps.

        ``is_convex_with`` factorises with a shift, and is called with the answer last.
        """
        first = max(self._last / DECAY, LEAST_SHIFT) if self._last else FIRST_SHIFT
        # Soon after a shift was needed, the attempt without one would be wasted.
        shift = first * self._is_indefinite
        while not is_convex_with(shift):
            check_time()
            shift = shift * (LATER_GROWTH if self._last else FIRST_GROWTH) or first
            if shift > LARGEST_SHIFT:
                return None
        self._is_indefinite = shift > first or (shift > 0 and not self._is_indefinite)
        self._last = shift or self._last
        return shift
