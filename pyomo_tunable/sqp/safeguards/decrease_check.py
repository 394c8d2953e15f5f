"""Checks the ideal decrease condition (xkC-cond) afterwards, on the next model.

That is the condition that the theorem needs. It costs nothing, and catches bounds that lie.
"""

import numpy as np

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.accuracy.models import can_anchor, is_anchored
from pyomo_tunable.sqp.accuracy.noise_watch import NoiseWatch
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import Region
from pyomo_tunable.sqp.accuracy.sampling import interpolants
from pyomo_tunable.sqp.accuracy.subminimization import Candidate

HALVING = 0.5


class DecreaseCheck:
    """After a rejection the iterate stays, with a shorter reach and, if need be, a better model."""

    def __init__(self) -> None:
        self._closest = np.inf
        self._noise = NoiseWatch()

    def __call__(
        self, outer: OuterIteration, region: Region, candidate: Candidate, found: Point
    ) -> bool:
        """True if the step to ``found`` is rejected."""
        decrease = candidate.cauchy.decrease
        self._closest = min(self._closest, outer.iterate.distance)
        if self._noise.has_found_noise(region, candidate.iterate.point, found):
            outer.replace_model(outer.models.renewed(region.center) or region.center)
            outer.radius.reset(outer.point)
            return True
        if region.decrease(found) >= outer.settings.a1 * decrease - region.doubt(found):
            return False
        # Curved constraints can raise the merit on a step that brings the solution much closer.
        if (
            not interpolants(found)
            and outer.stepper.assess(found).distance <= HALVING * self._closest
        ):
            return False
        outer.radius.shorten(region.distance(candidate.iterate.point))
        setbacks, renewed = outer.radius.setbacks, outer.models.renewed(region.center)
        if renewed is not None:
            outer.replace_model(renewed)
        if setbacks > 2 and renewed is not None and can_anchor(renewed):
            outer.anchor()
        elif (
            renewed is None
            or (setbacks == 2 and _has_builder(found))
            or (setbacks > 2 and not is_anchored(renewed))
        ):
            outer.refine(decrease, found.x)
        return True


def _has_builder(point: Point) -> bool:
    return len(interpolants(point)) < len(point.model.sources)
