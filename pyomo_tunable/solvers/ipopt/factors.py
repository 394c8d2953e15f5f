"""The solver's scales as IPOPT's scaling factors."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling import Scales

# IPOPT's constants suit sizes in this range, and its own scaling brings gradients down into it.
SMALLEST, LARGEST, LARGEST_VARIABLE = 1e-2, 1e2, 1e4


def scaling_factors(
    problem: Problem, scales: Scales, is_first: bool
) -> tuple[float, Array | None, Array | None]:
    """Factors for objective, variables and constraints. ``None`` leaves the last two to IPOPT.

    The first run keeps what the model was written for: the user's factors and no others, or IPOPT's
    own scaling for a model that is mostly algebra, or whose sizes are ordinary.
    """
    stated = (problem.objective_scale, problem.variable_scale, problem.constraint_scale)
    is_stated = any(given is not None for given in stated)

    def factors(sizes: Array, given: Array | float | None, largest: float = LARGEST) -> Array:
        sizes = np.where(sizes > 0, sizes, 1.0)
        found = np.where(sizes < SMALLEST, 1 / sizes, np.minimum(1.0, largest / sizes))
        found = np.ones(sizes.size) if is_stated and is_first else found
        return found if given is None else np.where(np.isnan(given), found, given)

    variables = factors(scales.variables, problem.variable_scale, LARGEST_VARIABLE)
    objective = float(factors(np.array([scales.objective]), problem.objective_scale)[0])
    constraints = factors(scales.constraints, problem.constraint_scale)
    is_algebra = 2 * sum(len(block.inputs) for block in problem.blocks) < variables.size
    is_ordinary = (variables == 1).all() and (constraints <= 1).all()
    if is_first and not is_stated and (is_algebra or is_ordinary):
        return 1.0 if is_algebra else max(objective, 1.0), None, None
    return objective, variables, constraints
