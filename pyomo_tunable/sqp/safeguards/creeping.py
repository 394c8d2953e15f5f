"""Ends an inner iteration that creeps along the region's edge, at many calls for little gain."""

from collections.abc import Sequence

MOST_CUT_STEPS, SMALLEST_GAIN = 3, 0.1


def is_creeping(cut_gains: Sequence[float], decrease: float) -> bool:
    """``cut_gains`` are those of the steps that the region cut short, or that gained nothing."""
    return len(cut_gains) >= MOST_CUT_STEPS or any(
        0 < gain < SMALLEST_GAIN * decrease for gain in cut_gains[-1:]
    )
