"""Values and exact sparse derivatives of a model's algebra, by CasADi."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.translation.compiled import Compiled, Subset, gradient, hessian, jacobian
from pyomo_tunable.translation.graph import Graph, Node
from pyomo_tunable.translation.structure import are_nonlinear, long_sums


class CasadiAlgebra:
    """An ``Algebra`` whose matrices keep their pattern. Derivatives are derived on first use.

    Attributes:
        is_linear: For each constraint, whether it is linear in z.
    """

    def __init__(
        self, graph: Graph, rows: Sequence[Node], places: Mapping[Node, int], size: int
    ) -> None:
        """``rows`` are the objective and the constraints, ``places`` those of the leaves in z."""
        self.is_linear = ~(is_curved := are_nonlinear(graph, rows))[1:]
        sums = long_sums(graph)
        # A field that only feeds a block gets no symbols. A lift needs all, for its identity.
        self._used = Subset.whole(size)
        if not sums:
            read = {*rows, *chain.from_iterable(batch.operands for batch in graph.batches())}
            places = {leaf: places[leaf] for leaf in read if leaf in places}
            used, ranks = np.unique([*places.values(), *range(min(size, 1))], return_inverse=True)
            self._used = Subset(used.astype(int), size)
            places = dict(zip(places, ranks.tolist(), strict=False))
        self._z = casadi.SX.sym("z", self._used.places.size)
        column = graph.express([*rows, *sums], self._z, places)
        self._rows, self._sums = casadi.vertsplit(column, [0, len(rows), column.numel()])
        self._values = Compiled([self._z], self._rows)
        if sums:
            lifted = casadi.SX.sym("lifted", size + len(sums))
            self._cut = lifted, graph.express(rows, lifted, places, sums)
        else:
            curved = np.flatnonzero(is_curved).tolist()
            self._cut = (
                self._z,
                casadi.project(self._rows, casadi.Sparsity(len(rows), 1, [0, len(curved)], curved)),
            )
        self._first: tuple[Compiled, Compiled] | None = None
        self._second: _Curvature | None = None

    def values(self, z: Array) -> tuple[float, Array]:
        """The objective and the constraints."""
        values = self._values.entries(z[self._used.places])
        return float(values[0]), values[1:]

    def derivatives(self, z: Array) -> tuple[Array, sparse.csc_array]:
        """The objective's gradient and the constraints' Jacobian."""
        if self._first is None:
            objective, constraints = casadi.vertsplit(self._rows, [0, 1, self._rows.numel()])
            self._first = (
                Compiled([self._z], gradient(objective, self._z)),
                Compiled([self._z], jacobian(constraints, self._z), columns=self._used),
            )
        slopes, used = np.zeros(self._used.size), z[self._used.places]
        slopes[self._used.places] = self._first[0].entries(used)
        return slopes, self._first[1].matrix(used)

    def hessian(self, z: Array, objective_weight: float, multipliers: Array) -> sparse.csc_array:
        """Both triangles of the Hessian of ``objective_weight * f - multipliers @ c``."""
        core, lift = self.hessian_factors(z, objective_weight, multipliers)
        if lift is None:
            return core
        # SciPy drops the zeros of a product. An imaginary part keeps their places.
        pattern = _ones(lift).T @ _ones(core) @ _ones(lift)
        return sparse.csc_array(lift.T @ core @ lift + 1j * pattern).real

    def hessian_factors(
        self, z: Array, objective_weight: float, multipliers: Array
    ) -> tuple[sparse.csc_array, sparse.csc_array | None]:
        """That Hessian as ``lift.T @ core @ lift``, both sparse. ``None`` is the identity."""
        if self._second is None:
            self._second = _Curvature(self._z, self._sums, *self._cut, self._used)
        weights = np.append(objective_weight, -multipliers)
        return self._second.factors(z[self._used.places], weights)


class _Curvature:
    """The Hessian of a weighted sum of rows, in which each long sum is a variable of its own.

    ``sums`` is a function of ``z``. ``rows`` is one of ``lifted`` = (z, sums), and ends with the
    sums' definitions. Those get the sums' adjoints as weights. ``z`` has only the ``used`` entries.
    """

    def __init__(
        self, z: casadi.SX, sums: casadi.SX, lifted: casadi.SX, rows: casadi.SX, used: Subset
    ) -> None:
        weights = casadi.SX.sym("weights", rows.numel())
        slopes = gradient(casadi.dot(weights, rows), lifted)
        self._count = sums.numel()
        axis = None if self._count else used
        self._core = Compiled([lifted, weights], hessian(slopes, lifted), axis, axis)
        if self._count:
            self._sums = Compiled([z], sums)
            self._lift = Compiled([z], casadi.vertcat(casadi.SX.eye(z.numel()), jacobian(sums, z)))
            self._adjoints = Compiled([lifted, weights], slopes[z.numel() :])

    def factors(self, z: Array, weights: Array) -> tuple[sparse.csc_array, Any]:
        if not self._count:
            return self._core.matrix(z, weights), None
        lifted, adjoints = np.append(z, self._sums.entries(z)), np.zeros(self._count)
        for _ in range(self._count):  # each round settles one more level of nested sums
            before = adjoints
            adjoints = self._adjoints.entries(lifted, np.append(weights, before))
            if np.array_equal(adjoints, before, equal_nan=True):
                break
        return self._core.matrix(lifted, np.append(weights, adjoints)), self._lift.matrix(z)


def _ones(matrix: sparse.csc_array) -> sparse.csc_array:
    return sparse.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
