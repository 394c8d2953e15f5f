"""Starts a line search no further out than a multiple of the steps that have worked."""

from pyomo_tunable.sqp.iterate import Radius

# In radii: with a quasi-Newton matrix that has overshot, and otherwise.
WARY_TRIAL, BOLD_TRIAL = 3.0, 1e3


def longest_trial(radius: Radius, is_newton: bool) -> float:
    """The scaled length of the first trial."""
    return radius.length * (WARY_TRIAL if radius.has_overshot and not is_newton else BOLD_TRIAL)
