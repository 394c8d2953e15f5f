"""Lets points below the Cauchy point spend half of their further decrease on error.

The derivation of (new-model) allows it, and a poor first step no longer confines the inner ones.
"""


def further_credit(further_decrease: float) -> float:
    """What is added to the Cauchy decrease in (mod-constraint)."""
    return further_decrease / 2
