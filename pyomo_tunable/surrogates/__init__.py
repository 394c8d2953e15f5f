"""Ready-made ``surrogate=`` arguments, for those who have a simulator but no error bound."""

from pyomo_tunable.surrogates.at_tolerance import AtTolerance
from pyomo_tunable.surrogates.low_fidelity import LowFidelity

__all__ = ["AtTolerance", "LowFidelity"]
