"""Starts a line search no further out than a multiple of the steps that have worked."""

from pyomo_tunable.sqp.iterate import Radius

# In radii: with a quasi-Newton matrix that has overshot, and otherwise.
AFTER_OVERSHOOT, OTHERWISE = 3.0, 1e3


def longest_trial(radius: Radius, is_newton: bool) -> float:
    """The scaled length of the first trial."""
    return radius.length * (AFTER_OVERSHOOT if radius.has_overshot and not is_newton else OTHERWISE)
