"""Meets noisy inequalities by stepping a little beyond them."""

from pyomo_tunable.sqp.optimality import constraint_noise, violations
from pyomo_tunable.sqp.step.subproblem import Linearization


def clear_of_noise(linear: Linearization) -> Linearization:
    """Mends an inequality that is violated within its noise by steps of a third of that noise.

    A shorter step may never change the reading, and a longer one gives up more of the objective.
    """
    size, noise = linear.size, constraint_noise(linear.point)
    if not noise.any():
        return linear
    missed = violations(linear.point)
    sides = (linear.upper[size:] < 0) * 1.0 - (linear.lower[size:] > 0)
    return linear.shifted(
        (noise / 3 - missed) * sides * (missed <= noise) * ~linear.is_equality[size:]
    )
