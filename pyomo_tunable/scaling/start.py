"""What is known of the variables' sizes before any derivative."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Problem

# A variable of unknown size is first taken to be 1, or to fill its bounds up to this width.
WIDEST_GUESS = 1e3


def stated_sizes(problem: Problem, x: Array) -> Array:
    """The user's scaling factor, else the magnitude of ``x``; 0 where neither tells.

    Bounds limit a size, and set none: (0, 1) may surround 4e-9.
    """
    sizes = np.minimum(np.abs(x), widths(problem))
    if problem.variable_scale is None:
        return sizes
    return np.where(np.isnan(problem.variable_scale), sizes, 1 / problem.variable_scale)


def widths(problem: Problem) -> Array:
    """How far each variable can move. A fixed one counts as unlimited, so that it has a size."""
    return np.where(problem.lower < problem.upper, problem.upper - problem.lower, np.inf)


def guessed_sizes(problem: Problem) -> Array:
    """The sizes of variables about which nothing is known."""
    width = widths(problem)
    return np.where(np.isfinite(width), np.minimum(width, WIDEST_GUESS), 1.0)


def starting_sizes(problem: Problem) -> Array:
    """The stated sizes, or else the guessed ones."""
    sizes = stated_sizes(problem, np.clip(problem.start, problem.lower, problem.upper))
    return np.where(sizes > 0, sizes, guessed_sizes(problem))
