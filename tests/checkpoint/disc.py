"""The model of version1.checkpoint, which must therefore stay as it is.

minimise cost + weight * x[0]**2  subject to  level <= radius**2,  -2 <= x[0] <= 2
"""

import dataclasses

import numpy as np
from scipy import sparse

from pyomo_tunable.problem import Block, Problem


def value(x):
    return np.array([(x[0] - 1) ** 2 + np.exp(x[1]) - 3 * x[1] + x[0] * x[1] / 2, x @ x])


def jacobian(x):
    return np.array([[2 * (x[0] - 1) + x[1] / 2, np.exp(x[1]) - 3 + x[0] / 2], 2 * x])


@dataclasses.dataclass
class Algebra:
    weight: float

    def values(self, z):
        return z[2] + self.weight * z[0] ** 2, z[3:4]

    def derivatives(self, z):
        return np.array([2 * self.weight * z[0], 0, 1, 0]), sparse.csc_array([[0.0, 0, 0, 1]])

    def hessian(self, z, objective_weight, multipliers):
        return sparse.csc_array(np.diag([2 * self.weight * objective_weight, 0, 0, 0]))


def problem(weight=0.1, radius=1.0, limit=2.0, start=(-1.0, -0.5), **changes):
    block = Block("box", np.arange(2), ["x[0]", "x[1]"], ["cost", "level"], value, jacobian)
    return Problem(
        start=np.array(start),
        lower=np.array([-limit, -np.inf]),
        upper=np.array([limit, np.inf]),
        constraint_lower=np.array([-np.inf]),
        constraint_upper=np.array([radius**2]),
        algebra=Algebra(weight),
        blocks=[dataclasses.replace(block, **changes)],
    )
