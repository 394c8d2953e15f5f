"""Ready-made ``surrogate=`` arguments: simulators that have several fidelities."""

from pyomo_tunable.surrogates.at_tolerance import AtTolerance
from pyomo_tunable.surrogates.average import Average
from pyomo_tunable.surrogates.levels import Levels
from pyomo_tunable.surrogates.low_fidelity import LowFidelity

__all__ = ["AtTolerance", "Average", "Levels", "LowFidelity"]
