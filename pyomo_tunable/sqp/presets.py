"""Which safeguards a solve uses."""

from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.safeguards.negative_curvature import NegativeCurvature
from pyomo_tunable.sqp.safeguards.probe import Probe
from pyomo_tunable.sqp.safeguards.resizing import Resizing
from pyomo_tunable.sqp.termination.verdict import Remedy


def examinations(stepper: Stepper) -> list[Remedy]:
    """The remedies that test a verdict."""
    return [Resizing(stepper), NegativeCurvature(stepper), Probe(stepper)]
