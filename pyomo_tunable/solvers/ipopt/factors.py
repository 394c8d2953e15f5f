"""The solver's scales as IPOPT's scaling factors."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling import Scales

# IPOPT's constants suit sizes in this range, and its own scaling brings gradients down into it.
SMALLEST, LARGEST, LARGEST_VARIABLE = 1e-2, 1e2, 1e4


def scaling_factors(
    problem: Problem, scales: Scales, always: bool
) -> tuple[float, Array, Array] | None:
    """Factors for objective, variables and constraints; ``None`` if IPOPT's own scaling will do."""

    stated = (problem.objective_scale, problem.variable_scale, problem.constraint_scale)
    is_stated = any(given is not None for given in stated)

    def factors(sizes: Array, given: Array | float | None, largest: float = LARGEST) -> Array:
        sizes = np.where(sizes > 0, sizes, 1.0)
        found = np.where(sizes < SMALLEST, 1 / sizes, np.minimum(1.0, largest / sizes))
        if is_stated and not always:  # a user who scales some quantities means the rest as they are
            found = np.ones(sizes.size)
        return found if given is None else np.where(np.isnan(given), found, given)

    variables = factors(scales.variables, problem.variable_scale, LARGEST_VARIABLE)
    objective = factors(np.array([scales.objective]), problem.objective_scale)
    constraints = factors(scales.constraints, problem.constraint_scale)
    is_plain = (variables == 1).all() and (np.append(objective, constraints) <= 1).all()
    if is_plain and not always and not is_stated:
        return None
    return float(objective[0]), variables, constraints
