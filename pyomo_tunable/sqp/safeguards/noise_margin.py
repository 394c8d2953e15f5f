"""Meets noisy inequalities by aiming a little inside them."""

import numpy as np

from pyomo_tunable.sqp.optimality import constraint_noise, violations
from pyomo_tunable.sqp.step.subproblem import Linearization

# Noise above this share of a row's variation is too much to give away as a margin.
COARSE = 1e-3


def clear_of_noise(linear: Linearization) -> Linearization:
    """Keeps half the noise from each limit; or, for coarse readings, nears it in thirds of that."""
    size, noise = linear.size, constraint_noise(linear.point)
    if not noise.any():
        return linear
    missed = violations(linear.point)
    is_violated = (missed > 0) & (missed <= noise)
    margins = np.where(
        noise <= COARSE * linear.row_norms, noise / 2, (noise / 3 - missed) * is_violated
    )
    sides = np.where(linear.upper[size:] < -linear.lower[size:], 1.0, -1.0)
    return linear.shifted(margins * sides * ~linear.is_equality[size:])
