"""Answers the solver's requests for models of a steady problem.

A model is a tangent on one mesh, plus the curvature of a reduced model. That is the mesh's own, or
is *borrowed* from a coarser mesh. Each request gets the cheapest of three changes that will do:

- move: a new tangent under the same reduced model, for two back-solves.
- reduce: a new reduced model of the same mesh, for a solve, a factorisation and the sensitivities.
- lift: a tangent on the next finer mesh, for a loose solve there.

A reduced model is judged by its *miss*: its state's error, as a share of how far that has moved.
"""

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

MISS_TO_KEEP = 0.03
"""Up to this miss a mesh keeps its own reduced model."""

MISS_TO_LEND = 0.003
"""Up to this it lends the finest mesh that model and no new one, since it will serve to the end."""

MISS_TO_BORROW = 0.15
"""Up to this a finer mesh does with a borrowed model, since its own would cost several times more.

With one value for all three, the problems of the ablation take 17% longer."""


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
        last = request.previous
        with limited(self._meshes.models, request):
            if last is None:
                return self._first(request)
            if request.refinements:
                return self._refined(last, request)
            # The mesh stays, because the solver would take a jump in the outputs for a bad step.
            if self._still_serves(last, request.x):
                return self._moved(last, request)
            return self._reduced(last, request)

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

    def _still_serves(self, last: ReducedSurrogate, x: Array) -> bool:
        """Whether the last reduced model is good for another iterate."""
        if last.is_borrowed and last.level < self._meshes.finest:
            return False  # a middle mesh will have to lend one of its own
        allowed = MISS_TO_BORROW if last.is_borrowed else MISS_TO_KEEP
        return correction.pays(last) and last.projection.miss(x) < allowed

    def _refined(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """A model at the same iterate, with a better tangent if that fell short."""
        x = request.x
        trial = x if request.trial is None else request.trial
        if last.is_built_at(trial) and not last.is_built_at(x):  # the end of a rejected step
            return self._reduced(last, request)
        if np.array_equal(trial, x) or not last.is_within(request.tolerance):
            if last.level < self._meshes.finest:
                return self._on_finer_mesh(last, request)
            if last.jacobian_error(x).any() or not last.is_built_at(x):
                return self._moved(last, request)
        return self._with_better_curvature(last, trial, request)

    def _with_better_curvature(
        self, last: ReducedSurrogate, trial: Array, request: Request
    ) -> ReducedSurrogate:
        """A reduced model made at the iterate, or else enriched for ``trial``.

        A borrowed one gets one such chance.
        """
        meshes, projection = self._meshes, last.projection
        if last.is_borrowed and (request.refinements > 1 or not last.is_built_at(request.x)):
            return self._reduced(last, request)
        if projection.is_built_at(request.x):
            projection = meshes.levels[last.source].project(refine_snapshots(projection, trial))
        else:
            projection = meshes.project(last.source, request)
        tangent = last.tangent if last.is_borrowed else None
        return meshes.surrogate(projection, tangent, last.mesh_errors)

    def _on_finer_mesh(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """A model on the next finer mesh that has a solution."""
        finest = self._meshes.finest
        allowed = MISS_TO_LEND if last.level + 1 == finest else MISS_TO_KEEP
        if last.is_borrowed or last.projection.miss(request.x) > allowed:
            with suppress(EvaluationError):
                last = self._reduced(last, request)
        for index in range(last.level + 1, finest):
            with suppress(EvaluationError):
                return self._lifted(last, index, request)
        return self._lifted(last, finest, request)

    def _lifted(self, last: ReducedSurrogate, index: int, request: Request) -> ReducedSurrogate:
        """The last reduced model under a finer mesh's tangent, or else that mesh's own."""
        meshes, x = self._meshes, request.x
        if last.is_borrowed or last.projection.miss(x) > MISS_TO_BORROW:
            return meshes.surrogate(meshes.project(index, request))
        level = meshes.levels[index]
        lift = level.lift_from(meshes.levels[last.level])
        tangent = correction.on_finer_mesh(last, lift, level.full, x, _weights(last, request))
        gaps = np.abs(tangent.outputs - last.value(x)), lengths(tangent.jacobian - last.jacobian(x))
        errors = meshes.errors.measured(last.level, index, np.array(gaps))
        model = meshes.surrogate(last.projection, tangent, errors)
        is_like = index == meshes.finest or tangent.doubt.max() < correction.UNLIKE
        return model if is_like and correction.pays(model) else self._reduced(model, request)

    def _reduced(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """A new reduced model of the last model's mesh."""
        projection = self._meshes.project(last.level, request)
        return self._meshes.surrogate(projection, None, last.mesh_errors)

    def _moved(self, last: ReducedSurrogate, request: Request) -> ReducedSurrogate:
        """The last reduced model under a corrected tangent, or else under the exact one.

        A point gets one correction at most. Whatever goes further is counted as a solve.
        """
        full, x, weights = last.centre.full, request.x, _weights(last, request)
        tangent = None
        if not (request.refinements or full.has_solved(x) or full.assembler.is_linear):
            tangent = correction.corrected(last, x, weights)
        if tangent is None:
            self._meshes.simulate(last.level, request)
            tangent = correction.exact(last, x, weights)
        return self._meshes.surrogate(last.projection, tangent, last.mesh_errors)


def _weights(last: ReducedSurrogate, request: Request) -> Array:
    return np.ones(len(last.centre.outputs)) if request.weights is None else request.weights
