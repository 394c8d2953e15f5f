"""Takes an elastic step where the linearisation is inconsistent, or feasible only far away.

The paper assumes that neither occurs.
"""

from typing import Any

from pyomo_tunable.sqp.iterate import Iterate, Radius
from pyomo_tunable.sqp.search.elastic import elastic_step
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.direction import Step

# A linearisation that needs a step of more radii than this to reach feasibility is given up: once a
# step has overshot, and before. The first alone calls HS109 infeasible. The second alone takes 11%
# more runs on problems that are.
RADII_AFTER_OVERSHOOT, RADII_AT_FIRST = 1e2, 1e4


def restore(
    iterate: Iterate, step: Step | None, hessian: Any, merit: Merit, radius: Radius
) -> tuple[Step | None, Merit] | None:
    """The step to take in place of ``step``, with the merit function that it descends."""
    reach = radius.length * (RADII_AFTER_OVERSHOOT if radius.has_overshot else RADII_AT_FIRST)
    if step is not None and (iterate.feasible or step.length <= reach):
        return None
    return elastic_step(iterate.linear, hessian, merit, radius.length) or (None, merit)
