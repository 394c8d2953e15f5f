"""The sizes in which the barrier phase works, which are those that models for IPOPT expect.

Such a model writes a zero as 1e-8, and relies on being pushed well inside its bounds. So a small
start says nothing here: without a scaling factor, a variable is at least 1 unless its bounds are
closer. The phase only proposes a point, which is then tested in sizes that no unit changes.
"""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.chain_rule import hessian_factors
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling.equilibration import largest_terms
from pyomo_tunable.scaling.start import widths

# An objective whose slopes are within this factor of 1 is left as it is.
ORDINARY = 100.0


def nominal_sizes(problem: Problem, x: Array) -> Array:
    """Each variable's size."""
    least: Array | float = 1.0
    if problem.variable_scale is not None:
        least = np.nan_to_num(1 / problem.variable_scale, nan=1.0)
    return np.minimum(np.maximum(least, np.abs(x)), widths(problem))


def nominal_functions(
    problem: Problem, x: Array, sizes: Array, curved: bool
) -> tuple[Array, float]:
    """The sizes of the constraints and the objective of a problem without blocks.

    The start may be near the objective's minimum, so the Hessian of a ``curved`` one counts too.
    """
    movable = sizes * (problem.lower < problem.upper)
    gradient, jacobian = problem.algebra.derivatives(x)
    rows = largest_terms(abs(jacobian), movable)
    slopes = np.nan_to_num(gradient * movable, posinf=0.0, neginf=0.0)
    variation = float(np.linalg.norm(slopes))
    if curved and variation < 1 / ORDINARY:
        core, lift = hessian_factors(problem.algebra, x, 1.0, np.zeros(rows.size))
        diagonal = core.diagonal() if lift is None else core.diagonal() @ lift**2
        curvatures = np.nan_to_num(diagonal * movable**2, posinf=0.0, neginf=0.0)
        variation = max(variation, largest(curvatures) / ORDINARY)
    unit = max(largest(slopes) / ORDINARY, min(ORDINARY * variation, 1.0))
    return np.where(np.isfinite(rows) & (rows > 0), rows, 1.0), unit or 1.0
