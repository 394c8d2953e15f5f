"""A reduced model that is moved onto the values and the Jacobian of another state."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection

MENDED_ERROR = 4.0
"""A move mends the reduced model's error up to this multiple of its size at the tangent."""

NEAR_TANGENT = 0.3
"""It cannot outgrow that within this share of the tangent's distance from the snapshots."""


@dataclass(frozen=True)
class MeshTangent:
    """The outputs and their Jacobian at ``x`` on one mesh, and the state that they come from.

    Attributes:
        full: the model of the mesh.
        state, adjoints: this rank's rows. They may be near solutions only.
        errors, jacobian_errors: what that does to each output, and to its row of the Jacobian.
        doubt: for each output, the relative error to expect in the curvature that it borrows.
        misses: how far off the Lagrangian's gradient was foreseen, for each tangent since this
            mesh was reached or reduced.
        is_solved: whether the state is a solution.
    """

    full: FullModel
    x: Array
    state: Array
    adjoints: Array
    outputs: Array
    jacobian: Array
    errors: Array
    jacobian_errors: Array
    doubt: Array
    misses: Array = field(default_factory=lambda: np.zeros(0))
    is_solved: bool = True

    @classmethod
    def of(cls, projection: Projection) -> MeshTangent:
        """That of the solution from which a reduced model was made."""
        at, none = projection.snapshots, np.zeros(len(projection.snapshots.outputs))
        solution = at.x, at.state, at.adjoints, at.outputs, at.jacobian
        return cls(projection.full, *solution, none, none, none)


class MovedModel:
    """A tangent, plus what a reduced model has beyond its own tangent at that point."""

    def __init__(self, projection: Projection, tangent: MeshTangent) -> None:
        self._model = model = projection.model
        self._own_error = projection.error
        self._tangent = tangent
        self._own_outputs, self._own_jacobian = model.value(tangent.x), model.jacobian(tangent.x)

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        tangent = self._tangent
        return tangent.outputs + tangent.jacobian @ (x - tangent.x) + self._remainder(x)

    def jacobian(self, x: Array) -> Array:
        """The outputs' derivatives, of shape (p, n)."""
        return self._tangent.jacobian + (self._model.jacobian(x) - self._own_jacobian)

    def error(self, x: Array) -> Array:
        """The doubtful part of the borrowed curvature, or far off the reduced model's own error."""
        doubtful = self._tangent.doubt * np.abs(self._remainder(x))
        here, there = (self._model.coordinates(at) for at in (x, self._tangent.x))
        if np.linalg.norm(here - there) <= NEAR_TANGENT * np.linalg.norm(there):
            return doubtful
        outgrown = self._own_error(x) - MENDED_ERROR * self._own_error(self._tangent.x)
        return np.maximum(doubtful, outgrown)

    def _remainder(self, x: Array) -> Array:
        return self._model.value(x) - self._own_outputs - self._own_jacobian @ (x - self._tangent.x)


def lengths(jacobian: Array) -> Array:
    """The length of each row."""
    return np.linalg.norm(jacobian, axis=1)


def share(part: Array, whole: Array) -> Array:
    """``part / whole`` for sizes, and at most 1."""
    return part / np.maximum(np.maximum(whole, part), np.finfo(float).tiny)
