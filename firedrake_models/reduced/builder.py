"""Answers the solver's requests: picks a mesh for the tangent, and one for the reduced model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.limits import limited
from firedrake_models.problem import Array
from firedrake_models.reduced import correction
from firedrake_models.reduced.meshes import Meshes
from firedrake_models.reduced.snapshots import refine_snapshots
from firedrake_models.reduced.storage import load_model, save_model
from firedrake_models.reduced.surrogate import ReducedSurrogate
from firedrake_models.reduced.tangent import lengths
from pyomo_tunable import EvaluationError, Request

GOOD_PREDICTION = 0.03
"""A reduced model that misses its mesh's state by a smaller share of the move is kept."""

FRESH, OUTGROWN = 0.003, 0.15
"""The same for one that is about to supply the finest mesh's curvature, and for one that does."""


class ReducedBuilder:
    """The ``surrogate=`` argument of a block whose true functions are those of ``full``.

    Args:
        full: the model on the finest mesh.
        coarse: models of the same problem on coarser meshes, the coarsest first.
        hessian: ``"exact"``, ``"gauss-newton"`` or None.
    """

    weighs_cost = True

    def __init__(self, full: FullModel, coarse: Sequence[FullModel], hessian: str | None) -> None:
        self._meshes = Meshes([*coarse, full], hessian)

    @property
    def solves(self) -> int:
        """The reduced solves so far."""
        return self._meshes.tally.solves

    @property
    def size(self) -> int:
        """The largest number of reduced coordinates so far."""
        return self._meshes.size

    def compile(self) -> None:
        """Compile what reduces the coarse meshes and leads up from them; or else the only one."""
        *coarse, finest = self._meshes.levels
        for level in coarse or [finest]:
            level.compile(is_source=bool(coarse))

    def __call__(self, request: Request) -> ReducedSurrogate:
        """The next model: on the last one's mesh or a finer one, or a solve's first model."""
        meshes, last = self._meshes, request.previous
        with limited(meshes.models, request):
            if last is None:
                return self._first(request)
            if last.level < meshes.finest and last.fine_solves < meshes.models[-1].counts.solves:
                # The solver has gone over to the true functions.
                return self._on_finer_mesh(meshes.finest, last, request)
            if request.refinements:
                return self._refined(last, request)
            return self._at_next_iterate(last, request)

    def save(self, surrogate: ReducedSurrogate) -> dict[str, Any]:
        """The snapshots and the tangent of a surrogate, for a checkpoint."""
        return save_model(surrogate)

    def restore(self, state: Mapping[str, Any], request: Request) -> ReducedSurrogate:
        """The surrogate that ``save`` was given, made without a full solve."""
        return self._meshes.surrogate(*load_model(state, self._meshes.levels, request.previous))

    def _first(self, request: Request) -> ReducedSurrogate:
        """A model on the coarsest mesh that has a solution, and is not too coarse for the order."""
        meshes = self._meshes
        for index in range(meshes.finest):
            with suppress(EvaluationError):
                model = meshes.surrogate(meshes.project(index, request))
                # The first order comes before the outputs' sizes are known.
                if model.is_within(request.tolerance * np.maximum(abs(model.centre.outputs), 1)):
                    return model
        return meshes.surrogate(meshes.project(meshes.finest, request))

    def _at_next_iterate(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """The last reduced model under a new tangent, for as long as it predicts well.

        The mesh stays, because the solver would take a jump in the outputs for a bad step. One
        between the coarsest and the finest is reduced at once, as the next will need that.
        """
        if last.source < last.level < self._meshes.finest or not correction.pays(last):
            return self._renewed(last, last.level, request)
        allowed = OUTGROWN if last.source < last.level else GOOD_PREDICTION
        if not last.projection.miss(request.x) < allowed:
            return self._renewed(last, last.source, request)
        return self._moved(last, request)

    def _refined(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """A model at the same iterate, better in whatever fell short."""
        meshes, x, projection = self._meshes, request.x, last.projection
        trial = x if request.trial is None else request.trial
        if last.is_built_at(trial) and not last.is_built_at(x):  # the end of a rejected step
            return self._renewed(last, last.level, request)
        if np.array_equal(trial, x) or not last.is_within(request.tolerance):
            if last.level < meshes.finest:
                return self._on_finer_mesh(last.level + 1, last, request)
            if last.jacobian_error(x).any() or not last.is_built_at(x):
                return self._moved(last, request)
        is_borrowed = last.source < last.level
        if is_borrowed and (request.refinements > 1 or not last.is_built_at(x)):
            return self._renewed(last, last.level, request)
        if projection.is_built_at(x):
            projection = meshes.levels[last.source].project(refine_snapshots(projection, trial))
        else:
            projection = meshes.project(last.source, request)
        return meshes.surrogate(projection, last.tangent if is_borrowed else None, last.mesh_errors)

    def _on_finer_mesh(
        self, first: int, last: ReducedSurrogate, request: Request
    ) -> ReducedSurrogate:
        """A model on the coarsest mesh from ``first`` on that has a solution."""
        allowed = FRESH if first == self._meshes.finest else GOOD_PREDICTION
        if last.source < last.level or last.projection.miss(request.x) > allowed:
            with suppress(EvaluationError):
                last = self._renewed(last, last.level, request)
        for index in range(first, self._meshes.finest):
            with suppress(EvaluationError):
                return self._lifted(last, index, request)
        return self._lifted(last, self._meshes.finest, request)

    def _lifted(self, last: ReducedSurrogate, index: int, request: Request) -> ReducedSurrogate:
        """The last reduced model under a finer mesh's tangent, or else that mesh's own."""
        meshes, x = self._meshes, request.x
        level = meshes.levels[index]
        if last.source < last.level or last.projection.miss(x) > OUTGROWN:
            return meshes.surrogate(meshes.project(index, request))
        lift = level.lift_from(meshes.levels[last.level])
        tangent = correction.on_finer_mesh(last, lift, level.full, x, _weights(last, request))
        gaps = np.abs(tangent.outputs - last.value(x)), lengths(tangent.jacobian - last.jacobian(x))
        errors = meshes.errors.measured(last.level, index, np.array(gaps))
        model = meshes.surrogate(last.projection, tangent, errors)
        is_like = index == meshes.finest or tangent.doubt.max() < correction.UNLIKE
        return model if is_like and correction.pays(model) else self._renewed(model, index, request)

    def _renewed(self, last: ReducedSurrogate, index: int, request: Request) -> ReducedSurrogate:
        """A new reduced model. One on a coarser mesh than the last keeps that mesh's correction."""
        meshes = self._meshes
        if index < last.level:
            with suppress(EvaluationError):
                projection = meshes.project(index, request)
                tangent = correction.carried(last, projection)
                return meshes.surrogate(projection, tangent, last.mesh_errors)
        return meshes.surrogate(meshes.project(last.level, request), None, last.mesh_errors)

    def _moved(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """The last reduced model under a corrected tangent, or else under the exact one.

        A point gets one correction at most. Whatever goes further is counted as a solve.
        """
        full, x, weights = last.centre.full, request.x, _weights(last, request)
        is_tried = request.refinements and not (last.centre.is_carried and last.is_built_at(x))
        tangent = None
        if not (is_tried or full.has_solved(x) or full.assembler.is_linear):
            tangent = correction.corrected(last, x, weights)
        if tangent is None:
            self._meshes.simulate(last.level, request)
            tangent = correction.exact(last, x, weights)
        return self._meshes.surrogate(last.projection, tangent, last.mesh_errors)


def _weights(last: ReducedSurrogate, request: Request) -> Array:
    return np.ones(len(last.centre.outputs)) if request.weights is None else request.weights
