"""What the solver gets: a reduced model, with the error that its mesh adds."""

from __future__ import annotations

import numpy as np

from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection
from firedrake_models.reduced.tangent import MovedModel, Tangent
from pyomo_tunable import Request

MESH_SHARE = 0.01
"""A refinement stays on a coarse mesh only if that takes up no more of the tolerance than this."""


class ReducedSurrogate:
    """A model of one mesh, as a surrogate for the finest mesh.

    Attributes:
        level: the mesh's position, the coarsest first.
        projection: the reduced model.
        tangent: None, or the solution on this mesh onto which the reduced model is moved. The
            reduced model is then from an earlier iterate or a coarser mesh.
        fine_solves: the finest mesh's count of solves when the model was built.
        mesh_error: the part of the error that is due to the mesh; zero on the finest.
    """

    def __init__(
        self,
        level: int,
        projection: Projection,
        tangent: Tangent | None,
        relative_mesh_error: float,
        hessian: str | None,
    ) -> None:
        self.level = level
        self.fine_solves = 0
        self.projection = projection
        self.tangent = tangent
        self._centre = centre = tangent or projection.snapshots
        self.mesh_error = relative_mesh_error * np.abs(centre.outputs)
        self._slopes = np.linalg.norm(centre.jacobian, axis=1)
        self._relative_mesh_error = relative_mesh_error

        model = projection.model
        self.value, self.jacobian, self._error = model.value, model.jacobian, projection.error
        if tangent is not None:
            moved = MovedModel(projection, tangent)
            self.value, self.jacobian, self._error = moved.value, moved.jacobian, moved.error
        hessians = {"exact": model.hessian, "gauss-newton": model.gauss_newton_hessian, None: None}
        self.hessian = hessians[hessian]

    def error(self, x: Array) -> Array:
        """An estimate of each output's error."""
        return self._error(x) + self.mesh_error

    def jacobian_error(self, x: Array) -> Array:
        """An estimate of the error in each row of the Jacobian, where the model was built."""
        accuracy = 0.0 if self.tangent is None else self.tangent.accuracy
        return (self._relative_mesh_error + accuracy) * self._slopes

    def state(self, x: Array) -> Array | None:
        """The model's state on its mesh, if that is at hand."""
        projection, tangent = self.projection, self.tangent
        if not projection.model.has_solved(x):
            return None
        if tangent is None:
            return projection.state(x)
        if tangent.full is not projection.full:
            return None
        return tangent.state + projection.state(x) - projection.state(tangent.x)

    def is_built_at(self, x: Array) -> bool:
        """Whether ``x`` is the model's centre."""
        return np.array_equal(x, self._centre.x)

    def has_mesh_within(self, request: Request) -> bool:
        """Whether the errors that are due to the mesh are negligible against the tolerances."""
        jacobian_error = self._relative_mesh_error * self._slopes
        return bool(
            np.all(self.mesh_error <= MESH_SHARE * request.tolerance)
            and np.all(jacobian_error <= MESH_SHARE * request.jacobian_tolerance)
        )
