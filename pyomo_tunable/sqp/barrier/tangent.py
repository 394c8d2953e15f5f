"""A problem's algebra with each block replaced by its tangent, which costs no simulation."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.chain_rule import FactoredAlgebra, hessian_factors
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem


class _LinearizedBlocks(FactoredAlgebra):
    """An ``Algebra`` in z = (x, outputs), whose last constraints tie the outputs to the tangents.

    The objective has a spring on each input, which lets its slope carry it about one size far.
    """

    def __init__(self, point: Point, sizes: Array) -> None:
        problem, size = point.model.problem, point.x.size
        self._algebra, self._center, self._count = problem.algebra, point.z, point.constraints.size
        slopes = sparse.csr_array(point.derivatives.chain)[size:]
        self._ties = sparse.hstack([slopes, -sparse.eye_array(point.outputs.size)], format="csc")
        inputs = np.concatenate([block.inputs for block in problem.blocks])
        self._springs = np.zeros(point.z.size)
        self._springs[inputs] = largest(point.derivatives.gradient * sizes) / sizes[inputs] ** 2

    def values(self, z: Array) -> tuple[float, Array]:
        (objective, constraints), move = self._algebra.values(z), z - self._center
        return objective + self._springs @ move**2 / 2, np.append(constraints, self._ties @ move)

    def derivatives(self, z: Array) -> tuple[Array, sparse.csc_array]:
        gradient, jacobian = self._algebra.derivatives(z)
        jacobian = sparse.vstack([jacobian, self._ties], format="csc")
        return gradient + self._springs * (z - self._center), jacobian

    def hessian_factors(self, z: Array, weight: float, multipliers: Array) -> tuple[Any, Any]:
        core, lift = hessian_factors(self._algebra, z, weight, multipliers[: self._count])
        # Stacking keeps the stored zeros, and so the pattern. A sum would drop them.
        own = core.tocoo()
        places = np.flatnonzero(self._springs)
        values = np.append(own.data, weight * self._springs[places])
        where = np.append(own.row, places), np.append(own.col, places)
        return sparse.csc_array((values, where), shape=own.shape), lift


def tangent_problem(point: Point, sizes: Array) -> Problem:
    """The problem without blocks that starts at ``point``. Its first rows are the problem's own."""
    problem, free = point.model.problem, np.full(point.outputs.size, np.inf)
    if not problem.blocks:
        return dataclasses.replace(problem, start=point.x)
    # A simulator may work in any unit, so its inputs keep the sizes that were found for them.
    scale = np.full(point.z.size, np.nan)
    if problem.variable_scale is not None:
        scale[: sizes.size] = problem.variable_scale
    for block in problem.blocks:
        scale[block.inputs] = 1 / sizes[block.inputs]
    return Problem(
        start=point.z,
        lower=np.append(problem.lower, -free),
        upper=np.append(problem.upper, free),
        constraint_lower=np.append(problem.constraint_lower, np.zeros(free.size)),
        constraint_upper=np.append(problem.constraint_upper, np.zeros(free.size)),
        algebra=_LinearizedBlocks(point, sizes),
        variable_scale=scale,
    )
