"""Declaration of a steady PDE with controls and outputs, written in UFL."""

from firedrake_models.problem.controls import Expansion
from firedrake_models.problem.steady import SteadyProblem
from firedrake_models.problem.vectors import (
    Array,
    global_values,
    local_values,
    set_global_values,
    set_local_values,
)

__all__ = [
    "Array",
    "Expansion",
    "SteadyProblem",
    "global_values",
    "local_values",
    "set_global_values",
    "set_local_values",
]
