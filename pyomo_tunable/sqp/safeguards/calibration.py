"""Estimates the constant of the error bounds, from how far each model missed the next.

The exponent omega absorbs it only in the limit. A bound 1000 times too large stalls a solve before.
"""

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.accuracy.region import Region
from pyomo_tunable.sqp.accuracy.subminimization import Candidate

# A model that promised less than it gave is charged this share of the difference.
PESSIMISM_CHARGE = 0.25


def calibrate(region: Region, candidate: Candidate, found: Point) -> None:
    """``found`` is the candidate on the next model."""
    predicted = candidate.iterate.point
    missed = region.merit(found) - region.merit(predicted)
    accuracy, doubt = region.accuracy, 2 * region.doubt(found)
    if not candidate.growth.any():
        return
    if abs(missed) > doubt:
        seen = max(missed, -PESSIMISM_CHARGE * missed)
        accuracy.calibrate(predicted, region.merit, candidate.growth, seen)
    elif accuracy.constant > 1 and 0 < doubt < candidate.error:
        # A miss that is lost in the models' own errors can only show the constant to be too large.
        accuracy.calibrate(predicted, region.merit, candidate.growth, doubt)
