"""The features of an integrand at candidate points all over the mesh."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl

from firedrake_models.full.forms import AssembledForm
from firedrake_models.problem import Array
from firedrake_models.problem.points import Indices

_FAMILIES = {
    "cell": "Quadrature",
    "exterior_facet": "Boundary Quadrature",
    "interior_facet": "Boundary Quadrature",
}


class Candidates:
    """The points of one quadrature rule on all cells or facets of a kind, alike on all ranks.

    A function on a quadrature space is one at a point and zero at the others. Integrating against
    it therefore reads an expression at that point, times the point's weight, whatever elements
    and geometry the expression involves.
    """

    def __init__(self, mesh: Any, integral_type: str, degree: int) -> None:
        if integral_type not in _FAMILIES or (mesh.extruded and integral_type != "cell"):
            raise NotImplementedError(
                f"There is no quadrature space for {integral_type} integrals."
            )
        self.comm = mesh.comm
        self._mesh = mesh
        self._is_two_sided = integral_type == "interior_facet"
        family = (
            ("DG", 0) if mesh.topological_dimension == 0 else (_FAMILIES[integral_type], degree)
        )
        self._element = fd.FiniteElement(family[0], mesh.ufl_cell(), family[1])
        self._measure = ufl.Measure(integral_type, mesh, metadata={"quadrature_degree": degree})
        self._maps: dict[Any, FeatureMap] = {}

    def map_of(self, function: Any) -> FeatureMap:
        """The one map of a function, which all integrals share, since each costs kernels."""
        return self._maps.setdefault(function, FeatureMap(self, function))

    def form(
        self, scalars: Sequence[Any], argument_number: int = 0, subdomain: Any = "everywhere"
    ) -> ufl.Form:
        """The form whose assembly holds, point after point, each scalar times the weight."""
        space = fd.VectorFunctionSpace(self._mesh, self._element, dim=len(scalars))
        picker = fd.Argument(space, argument_number)
        picker = picker("+") if self._is_two_sided else picker
        integrand = sum(scalar * picker[index] for index, scalar in enumerate(scalars))
        return integrand * self._measure.reconstruct(subdomain_id=subdomain)


class PointValues:
    """Reads the weights, and the present values of scalar expressions, at the candidates."""

    def __init__(self, candidates: Candidates, subdomain: Any, scalars: Sequence[Any]) -> None:
        self._comm = candidates.comm
        self._width = 1 + len(scalars)
        self._form = AssembledForm(candidates.form([1.0, *scalars], subdomain=subdomain))

    def read(self) -> tuple[Array, Array]:
        """Shapes (candidates,) and (candidates, scalars). Off the domain, the weight is zero."""
        table = np.concatenate(self._comm.allgather(self._form.assemble())).reshape(-1, self._width)
        weights = table[:, 0]
        return weights, table[:, 1:] / np.where(weights == 0, 1.0, weights)[:, None]


class FeatureMap:
    """The linear map from a function's degrees of freedom to its features at the candidates."""

    def __init__(self, candidates: Candidates, function: Any) -> None:
        self._candidates, self._function = candidates, function
        self._is_compiled = False
        self._positions: dict[Any, int] = {}
        self._products: deque[tuple[Array, Array]] = deque(maxlen=3)

    def include(self, feature: Any) -> None:
        """Adds a feature. All must be known before the map is used."""
        self._positions.setdefault(feature, len(self._positions))

    def compile(self) -> None:
        """Compile the form. The matrix is assembled again when it is first needed."""
        if not self._is_compiled:
            AssembledForm(self._form).assemble()
        self._is_compiled = True

    def weighted(self, block: Any, points: Indices, features: Sequence[Any]) -> Array:
        """Features of a block's columns times the weights, shape (points, features, columns)."""
        part = self._matrix[self._rows(points, features).ravel()]
        touched = np.flatnonzero(np.bincount(part.indices, minlength=part.shape[1]))
        values = part[:, touched] @ block[touched]
        values = values.toarray() if sparse.issparse(values) else values
        values = self._candidates.comm.allreduce(values)
        return values.reshape(len(points), len(features), block.shape[1])

    def everywhere(self, block: Array, points: Indices, feature: Any) -> Array:
        """One feature of a few columns at most points, from one product for all integrals."""
        values = next((known for given, known in self._products if given is block), None)
        if values is None:
            values = self._candidates.comm.allreduce(self._matrix @ block)
            self._products.append((block, values))
        return values[self._rows(points, [feature])]

    def _rows(self, points: Indices, features: Sequence[Any]) -> Indices:
        columns = np.array([self._positions[feature] for feature in features], dtype=np.intp)
        return points[:, None] * len(self._positions) + columns

    @cached_property
    def _form(self) -> ufl.Form:
        test = {self._function: fd.TestFunction(self._function.function_space())}
        return self._candidates.form([ufl.replace(f, test) for f in self._positions], 1)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """The map, times the points' weights, for the degrees of freedom that this rank owns."""
        matrix = AssembledForm(self._form).assemble()
        starts, columns, values = matrix.getValuesCSR()
        shape = (len(starts) - 1, matrix.getSize()[1])
        transposed = sparse.csr_array((values, columns, starts), shape=shape)
        transposed.eliminate_zeros()
        return transposed.T.tocsr()
