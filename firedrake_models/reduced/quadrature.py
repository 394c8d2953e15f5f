"""The features of an integrand at candidate points all over the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from numpy.typing import NDArray

from firedrake_models.full.forms import AssembledForm
from firedrake_models.problem import Array

Indices = NDArray[np.intp]

_FAMILIES = {
    "cell": "Quadrature",
    "exterior_facet": "Boundary Quadrature",
    "interior_facet": "Boundary Quadrature",
}


class Candidates:
    """The points of one quadrature rule on an integral's domain, numbered alike on all ranks.

    A function on a quadrature space is one at a point and zero at the others. Integrating against
    it therefore reads an expression at that point, times the point's weight, whatever elements
    and geometry the expression involves.
    """

    def __init__(self, mesh: Any, integral_type: str, subdomain: Any, degree: int) -> None:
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
        self._measure = ufl.Measure(
            integral_type, mesh, subdomain, metadata={"quadrature_degree": degree}
        )

    def form(self, scalars: Sequence[Any], argument_number: int = 0) -> ufl.Form:
        """The form whose assembly holds, point after point, each scalar times the weight."""
        space = fd.VectorFunctionSpace(self._mesh, self._element, dim=len(scalars))
        picker = fd.Argument(space, argument_number)
        picker = picker("+") if self._is_two_sided else picker
        return sum(scalar * picker[index] for index, scalar in enumerate(scalars)) * self._measure


class PointValues:
    """Reads the weights, and the present values of scalar expressions, at the candidates."""

    def __init__(self, candidates: Candidates, scalars: Sequence[Any]) -> None:
        self._comm = candidates.comm
        self._width = 1 + len(scalars)
        self._form = AssembledForm(candidates.form([1.0, *scalars]))

    def read(self) -> tuple[Array, Array]:
        """Shapes (candidates,) and (candidates, scalars). Off the domain, the weight is zero."""
        table = np.concatenate(self._comm.allgather(self._form.assemble())).reshape(-1, self._width)
        weights = table[:, 0]
        return weights, table[:, 1:] / np.where(weights == 0, 1.0, weights)[:, None]


class FeatureMap:
    """The linear map from a function's degrees of freedom to its features at the candidates."""

    def __init__(self, candidates: Candidates, function: Any, features: Sequence[Any]) -> None:
        self._comm = candidates.comm
        self._width = len(features)
        self._assembled: sparse.csr_array | None = None
        test = {function: fd.TestFunction(function.function_space())}
        self._form = candidates.form([ufl.replace(feature, test) for feature in features], 1)

    def compile(self) -> None:
        """Compile the form. The matrix is assembled again when it is first needed."""
        AssembledForm(self._form).assemble()

    @property
    def _matrix(self) -> sparse.csr_array:
        """The map, times the points' weights, for the degrees of freedom that this rank owns."""
        if self._assembled is None:
            self._assembled = self._assemble()
        return self._assembled

    def _assemble(self) -> sparse.csr_array:
        matrix = AssembledForm(self._form).assemble()
        starts, columns, values = matrix.getValuesCSR()
        shape = (len(starts) - 1, matrix.getSize()[1])
        transposed = sparse.csr_array((values, columns, starts), shape=shape)
        transposed.eliminate_zeros()
        return transposed.T.tocsr()

    def weighted(self, block: Any, points: Indices, features: Sequence[int]) -> Array:
        """Features of a block's columns times the weights, shape (points, features, columns)."""
        rows = (points[:, None] * self._width + np.asarray(features)).ravel()
        part = self._matrix[rows]
        touched = np.unique(part.indices)
        values = part[:, touched] @ block[touched]
        values = self._comm.allreduce(values.toarray() if sparse.issparse(values) else values)
        return values.reshape(len(points), len(features), block.shape[1])

    def weighted_lengths(self, block: Array) -> Array:
        """Each weighted feature's norm over a few columns, of shape (candidates, features)."""
        values = self._comm.allreduce(self._matrix @ block)
        return np.sqrt(np.einsum("ij,ij->i", values, values)).reshape(-1, self._width)
