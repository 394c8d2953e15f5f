"""Models of a simulator's outputs, fitted to its runs. Arrays only, in scaled inputs."""

from pyomo_tunable.interpolation.fit import Fit
from pyomo_tunable.interpolation.selection import nearest_runs

__all__ = ["Fit", "nearest_runs"]
