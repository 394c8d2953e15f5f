"""A reduced model that is moved onto the values and the Jacobian of another full solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection
from firedrake_models.reduced.snapshots import MAX_SENSITIVITIES
from firedrake_models.snapshots import gather_rows, own_rows

GOOD_PREDICTION = 0.03
"""A model that misses the next state by a smaller share of the move is kept for the next step."""

GOOD_FINAL_PREDICTION = 0.005
"""The same on the finest mesh, where a kept model has to gain several digits with each solve."""

FAR_MESHES = 0.005
"""If two meshes' Jacobians differ by a larger share, one model on the finer will not be enough."""

UNLIKE_MESHES = 0.3
"""If they differ by more than this, the coarser one's curvature is of little use."""

ROUGH_TOLERANCE = 1e-4
"""Relative size of the last correction of the first adjoints on a finer mesh."""

ROUGH_ACCURACY = ROUGH_TOLERANCE / 10
"""The error that remains once that correction has been added."""

MENDED_ERROR = 4.0
"""A move mends the reduced model's error up to this multiple of its size at the tangent."""

_REPLICATED = ("x", "outputs", "jacobian", "accuracy", "doubt")


@dataclass(frozen=True)
class Tangent:
    """A full solution at ``x``, with its outputs and their Jacobian.

    Attributes:
        full: the model of its mesh.
        state: this rank's rows.
        accuracy: the Jacobian's relative error.
        doubt: for each output, the relative error to expect in the curvature that it borrows.
    """

    full: FullModel
    x: Array
    state: Array
    outputs: Array
    jacobian: Array
    accuracy: float
    doubt: Array

    def save(self) -> dict[str, Any]:
        """All ranks' parts as named arrays."""
        replicated = {name: getattr(self, name) for name in _REPLICATED}
        return gather_rows(self.full.comm, {"state": self.state}, **replicated)

    @classmethod
    def load(cls, full: FullModel, saved: Mapping[str, Any]) -> Tangent:
        """The inverse of ``save``."""
        return cls(full, **own_rows(full.comm, saved, len(full.problem.initial_state), _REPLICATED))


class MovedModel:
    """A tangent, plus what a reduced model has beyond its own tangent at that point.

    It costs a full solve and its adjoints, but no factorisation, sensitivity or projection.
    """

    def __init__(self, projection: Projection, tangent: Tangent) -> None:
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
        outgrown = self._own_error(x) - MENDED_ERROR * self._own_error(self._tangent.x)
        return np.maximum(self._tangent.doubt * np.abs(self._remainder(x)), outgrown)

    def _remainder(self, x: Array) -> Array:
        return self._model.value(x) - self._own_outputs - self._own_jacobian @ (x - self._tangent.x)


def tangent_at_next_iterate(last: Projection, x: Array, is_finest: bool) -> Tangent | None:
    """The tangent on a model's own mesh, if the model predicted the state there well.

    With many controls the finest mesh inherits a coarse one's Hessians, so those are kept exact.
    """
    if not last.model.has_solved(x) or (len(x) > MAX_SENSITIVITIES and not is_finest):
        return None
    full, state = last.full, last.full.solve(x)
    miss, move = (norm(full.comm, state - old) for old in (last.state(x), last.snapshots.state))
    if not miss < (GOOD_FINAL_PREDICTION if is_finest else GOOD_PREDICTION) * move:
        return None
    jacobian, predicted = full.jacobian(x), last.model.jacobian(x)
    doubt = _relative_miss(jacobian - predicted, predicted - last.snapshots.jacobian)
    return Tangent(full, x, state, full.value(x), jacobian, 0.0, doubt)


def tangent_on_finer_mesh(last: Projection, full: FullModel, x: Array) -> Tangent | None:
    """The tangent on another mesh, if its optimum is too far off for one model to reach.

    The coarse curvature then serves the first step about as well as the fine one would, and the
    expensive model is built after that step, where it can finish the solve. With many controls a
    new model inherits the coarse curvature anyway.
    """
    if not last.model.has_solved(x) or len(x) > MAX_SENSITIVITIES:
        return None
    jacobian = full.rough_jacobian(x, ROUGH_TOLERANCE)
    doubt = _relative_miss(jacobian - last.model.jacobian(x), jacobian)
    if not FAR_MESHES < doubt.max() < UNLIKE_MESHES:
        return None
    return Tangent(full, x, full.solve(x), full.value(x), jacobian, ROUGH_ACCURACY, doubt)


def _relative_miss(miss: Array, reference: Array) -> Array:
    """The length of each row of ``miss`` as a share of that of ``reference``, and at most 1."""
    misses, sizes = np.linalg.norm(miss, axis=1), np.linalg.norm(reference, axis=1)
    return misses / np.maximum(np.maximum(sizes, misses), np.finfo(float).tiny)
