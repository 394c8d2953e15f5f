"""The sizes in which the barrier phase works, which are those that models for IPOPT expect.

Such a model writes a zero as 1e-8, and relies on being pushed well inside its bounds. So a small
start says nothing here: without a scaling factor, a variable is at least 1 unless its bounds are
closer. The phase only proposes a point, which is then tested in sizes that no unit changes.
"""

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling.equilibration import largest_terms
from pyomo_tunable.scaling.start import widths

# The start may be close to the objective's minimum. This share of its curvature counts as a slope.
CURVATURE_SHARE = 1e-6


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

    The objective's Hessian is looked at only if it is ``curved``.
    """
    movable = sizes * (problem.lower < problem.upper)
    gradient, jacobian = problem.algebra.derivatives(x)
    rows = largest_terms(abs(jacobian), movable)
    unit = float(np.linalg.norm(np.nan_to_num(gradient * movable, posinf=0.0, neginf=0.0)))
    if curved:
        hessian = sparse.csc_array(problem.algebra.hessian(x, 1.0, np.zeros(rows.size)))
        curvatures = np.nan_to_num(hessian.diagonal() * movable**2, posinf=0.0, neginf=0.0)
        unit = max(unit, CURVATURE_SHARE * largest(curvatures))
    return np.where(np.isfinite(rows) & (rows > 0), rows, 1.0), unit or 1.0
