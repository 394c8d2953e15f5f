"""What the solver gets: a reduced model, with the errors that its tangent and its mesh add."""

from __future__ import annotations

import numpy as np

from firedrake_models.levels.transfer import Lift
from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection
from firedrake_models.reduced.tangent import MeshTangent, MovedModel

VALUE_SHARE = 1e-4
"""The share of the outputs' errors that the solver heeds. They cancel in a step's decrease."""

MESH_SHARE, TANGENT_SHARE = 0.15, 0.01
"""The same for the Jacobian. Steps are cheap enough to take even where these errors blur them."""


class ReducedSurrogate:
    """A model of one mesh, as a surrogate for the finest mesh.

    Attributes:
        source, level: the positions of the reduced model's mesh and of this, the coarsest first.
        is_borrowed: whether they differ.
        projection: the reduced model.
        tangent: None, or that of this mesh onto which the reduced model is moved. The reduced
            model is then from an earlier iterate or a coarser mesh.
        centre: the tangent, or else the reduced model's own.
        lift: from the reduced model's mesh to this one.
        mesh_errors: what the mesh does to the outputs, and to the Jacobian's rows; shape (2, p).
    """

    def __init__(
        self,
        meshes: tuple[int, int],
        projection: Projection,
        tangent: MeshTangent | None,
        lift: Lift,
        mesh_errors: Array,
        hessian: str | None,
    ) -> None:
        self.source, self.level = meshes
        self.is_borrowed = self.source < self.level
        self.projection, self.tangent, self.lift = projection, tangent, lift
        self.mesh_errors = mesh_errors
        self.centre = tangent or MeshTangent.of(projection)
        self.relevant_errors, centre = None, self.centre
        if mesh_errors.any() or not centre.is_solved or self.is_borrowed:
            self.relevant_errors = (
                VALUE_SHARE * (centre.errors + mesh_errors[0]),
                TANGENT_SHARE * centre.jacobian_errors + MESH_SHARE * mesh_errors[1],
                centre.errors,
            )

        model = projection.model
        self.value, self.jacobian, self._growth = model.value, model.jacobian, projection.error
        if tangent is not None:
            moved = MovedModel(projection, tangent)
            self.value, self.jacobian, self._growth = moved.value, moved.jacobian, moved.error
        hessians = {"exact": model.hessian, "gauss-newton": model.gauss_newton_hessian, None: None}
        self.hessian = hessians[hessian]

    def error(self, x: Array) -> Array:
        """An estimate of each output's error."""
        return self._growth(x) + self.centre.errors + self.mesh_errors[0]

    def jacobian_error(self, x: Array) -> Array:
        """An estimate of the error in each row of the Jacobian, where the model was built."""
        return self.centre.jacobian_errors + self.mesh_errors[1]

    def state(self, x: Array) -> Array:
        """The model's state on its mesh."""
        if self.is_built_at(x):
            return self.centre.state
        move = self.projection.state(x) - self.projection.state(self.centre.x)
        return self.centre.state + self.lift.up(move)

    def is_built_at(self, x: Array) -> bool:
        """Whether ``x`` is the model's centre."""
        return np.array_equal(x, self.centre.x)

    def is_within(self, tolerance: Array) -> bool:
        """Whether the errors that the solver heeds at the centre are this small."""
        return bool(np.all(VALUE_SHARE * self.error(self.centre.x) <= tolerance))
