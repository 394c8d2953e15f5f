"""Tells a violation that has ceased to respond from one at its least, and looks for a way off."""

import numpy as np

from pyomo_tunable.arrays import Mask
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.termination.trials import NEARBY, Surroundings, inwards

# A violation has not responded if it has changed by less than this share.
UNCHANGED_VIOLATION = 1e-8
# The lengths at which each input is tried, both ways, and the most inputs for which that is done.
TRIED_LENGTHS, MOST_TRIED_INPUTS = (1.0, 10.0), 100


def saturated_rows(around: Surroundings) -> Mask:
    """The violated constraints that a run nearby does not change at all."""
    iterate, missed = around.iterate, violations(around.point)
    is_flat = (missed > iterate.wanted_violations) & (around.linear.row_norms < NEARBY * missed)
    if is_flat.any() and around.truth.boxes:
        (found,) = around.run([inwards(iterate) * iterate.linear.sizes / around.sizes])
        if found is not None:
            return is_flat & (np.abs(violations(found) - missed) <= UNCHANGED_VIOLATION * missed)
    return np.zeros(missed.size, dtype=bool)


def way_off(around: Surroundings, rows: Mask, first: Point) -> Point | None:
    """A point at which these rows are less violated: the ``first``, or one far along an input."""
    missed = violations(around.point)[rows]

    def share(point: Point) -> float:
        return float(np.mean(violations(point)[rows] / missed))

    if share(first) < 1 - NEARBY:
        return first
    inputs = np.unique(np.concatenate([box.block.inputs for box in around.truth.boxes]))
    axes = [np.eye(1, first.x.size, i)[0] for i in inputs[: MOST_TRIED_INPUTS + 1].tolist()]
    for length in TRIED_LENGTHS if len(axes) <= MOST_TRIED_INPUTS else ():
        ends = filter(None, around.run([way * length * axis for axis in axes for way in (1, -1)]))
        if (best := min(ends, key=share, default=None)) and share(best) < 1 - NEARBY:
            return best
    return None
