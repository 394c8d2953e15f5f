"""Orders the next model for the decrease that is expected next.

The paper's tolerance refers to the last decrease, so nearly every model would need refining.
"""

from pyomo_tunable.sqp.accuracy.conditions import SAFETY
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.subminimization import Candidate


def anticipate(outer: OuterIteration, candidate: Candidate, decrease: float) -> tuple[float, float]:
    """The error in the merit that the next step can bear, and the KKT residual to plan for."""
    # After a model is solved, only its error is left to remove.
    left = min(1.0, candidate.error / decrease) if candidate.iterate.settled and decrease > 0 else 1
    return SAFETY * left**2 * decrease, SAFETY * left * outer.iterate.distance
