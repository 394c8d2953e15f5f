"""Splits a square system into the smallest systems that can be solved one after another."""

from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.chain_rule import FactoredAlgebra, hessian_factors
from pyomo_tunable.problem import Algebra, Problem


class _Rows(FactoredAlgebra):
    """Some constraints of an ``Algebra``, without its objective."""

    def __init__(self, algebra: Algebra, rows: Any, count: int) -> None:
        self._algebra, self._rows, self._count = algebra, rows, count

    def values(self, z: Array) -> tuple[float, Array]:
        return 0.0, self._algebra.values(z)[1][self._rows]

    def derivatives(self, z: Array) -> tuple[Array, sparse.csc_array]:
        return np.zeros(z.size), self._algebra.derivatives(z)[1][self._rows]

    def hessian_factors(self, z: Array, weight: float, multipliers: Array) -> tuple[Any, Any]:
        spread = np.zeros(self._count)
        spread[self._rows] = multipliers
        return hessian_factors(self._algebra, z, 0.0, spread)


def diagonal_blocks(problem: Problem) -> list[tuple[Any, Any]]:
    """The rows and variables of each block of the triangular form, if there is one."""
    rows = np.flatnonzero(problem.constraint_lower == problem.constraint_upper)
    free = np.flatnonzero(problem.lower < problem.upper)
    pattern = problem.algebra.derivatives(problem.start)[1].copy()
    pattern.data[:] = 1.0
    pattern = sparse.csr_array(pattern)[rows][:, free]
    matched = csgraph.maximum_bipartite_matching(pattern, perm_type="column")
    if not rows.size == free.size == problem.constraint_lower.size or (matched < 0).any():
        return []
    needs = pattern[:, matched].tocoo()
    count, labels = csgraph.connected_components(needs, connection="strong")
    order = TopologicalSorter({label: set[int]() for label in range(count)})
    for block, earlier in zip(labels[needs.row].tolist(), labels[needs.col].tolist(), strict=True):
        if block != earlier:
            order.add(block, earlier)
    return [(rows[labels == k], free[matched[labels == k]]) for k in order.static_order()]


def subsystem(problem: Problem, x: Array, rows: Any, variables: Any) -> Problem:
    """These rows in these variables, with the others fixed at ``x``."""
    lower, upper, targets = x.copy(), x.copy(), problem.constraint_lower[rows]
    lower[variables], upper[variables] = problem.lower[variables], problem.upper[variables]
    algebra = _Rows(problem.algebra, rows, problem.constraint_lower.size)
    return Problem(x, lower, upper, targets, targets, algebra, (), problem.variable_scale)
