"""Answers the solver's requests: picks a mesh, takes snapshots and projects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.problem import Array
from firedrake_models.reduced.level import Level
from firedrake_models.reduced.model import Tally
from firedrake_models.reduced.projection import Projection, Snapshots
from firedrake_models.reduced.snapshots import (
    load_snapshots,
    refine_snapshots,
    save_snapshots,
    take_snapshots,
)
from firedrake_models.reduced.transfer import transfer
from pyomo_tunable import CheckpointError, EvaluationError, Request

MESH_ERROR = 1.0
"""A coarse mesh's relative error in an output, per squared width of a cell in a unit domain."""

MESH_SHARE = 0.01
"""A refinement stays on a coarse mesh only if that takes up no more of the tolerance than this."""


class ReducedSurrogate:
    """A reduced model of one mesh, as a surrogate for the finest mesh.

    Attributes:
        level: the mesh's position, the coarsest first.
        projection: the reduced model.
        fine_solves: the finest mesh's count of solves when the model was built.
        mesh_error: the part of the error that is due to the mesh; zero on the finest.
    """

    def __init__(
        self, level: int, projection: Projection, relative_mesh_error: float, hessian: str | None
    ) -> None:
        self.level = level
        self.fine_solves = 0
        self.projection = projection
        model, snapshots = projection.model, projection.snapshots
        self.mesh_error = relative_mesh_error * np.abs(snapshots.outputs)
        self._jacobian_error = relative_mesh_error * np.linalg.norm(snapshots.jacobian, axis=1)
        self.value, self.jacobian = model.value, model.jacobian
        hessians = {"exact": model.hessian, "gauss-newton": model.gauss_newton_hessian, None: None}
        self.hessian = hessians[hessian]

    def error(self, x: Array) -> Array:
        """An estimate of each output's error."""
        return self.projection.error(x) + self.mesh_error

    def jacobian_error(self, x: Array) -> Array:
        """An estimate of the error in each row of the Jacobian, where the model was built."""
        return self._jacobian_error

    def is_built_at(self, x: Array) -> bool:
        """Whether ``x`` is the model's centre."""
        return np.array_equal(x, self.projection.snapshots.x)

    def has_mesh_within(self, request: Request) -> bool:
        """Whether the errors that are due to the mesh are negligible against the tolerances."""
        return bool(
            np.all(self.mesh_error <= MESH_SHARE * request.tolerance)
            and np.all(self._jacobian_error <= MESH_SHARE * request.jacobian_tolerance)
        )


class ReducedBuilder:
    """The ``surrogate=`` argument of a block whose true functions are those of ``full``.

    Args:
        full: the model on the finest mesh.
        coarse: models of the same problem on coarser meshes, the coarsest first.
        hessian: ``"exact"``, ``"gauss-newton"`` or None.

    Attributes:
        size: the largest number of reduced coordinates so far.
    """

    def __init__(self, full: FullModel, coarse: Sequence[FullModel], hessian: str | None) -> None:
        self.size = 0
        self._hessian = hessian
        self._tally = Tally()
        self._levels = [Level(model, self._tally) for model in (*coarse, full)]
        self._latest: ReducedSurrogate | None = None
        for level in self._levels:
            level.full.predictor = partial(self._predict, level)

    @property
    def solves(self) -> int:
        """The reduced solves so far."""
        return self._tally.solves

    def compile(self) -> None:
        """Compile the forms of the sampling, and the interpolation between the meshes."""
        for level in self._levels:
            level.compile()
        for source, target in pairwise(level.full.problem for level in self._levels):
            transfer(source.initial_state, source, target)

    def __call__(self, request: Request) -> ReducedSurrogate:
        """The next model: on the last one's mesh or the next finer, or a solve's first model."""
        previous = request.previous
        if previous is None:
            return self._build_on_new_mesh(0, request, request.tolerance)
        finest = len(self._levels) - 1
        if previous.fine_solves < self._levels[finest].full.counts.solves:
            # The solver has gone over to the true functions, so a coarse mesh saves nothing now.
            return self._build(finest, request)
        # Otherwise meshes change only at an unchanged iterate, because the solver would take the
        # jump in the outputs for a bad step. Nor does a bad step call for a finer mesh.
        follows_bad_step = request.trial is not None and (
            previous.is_built_at(request.trial) and not previous.is_built_at(request.x)
        )
        if request.refinements and not follows_bad_step and not previous.has_mesh_within(request):
            return self._build_on_new_mesh(previous.level + 1, request, np.inf)
        return self._build(previous.level, request)

    def save(self, surrogate: ReducedSurrogate) -> dict[str, Any]:
        """The snapshots of a surrogate, for a checkpoint."""
        saved = save_snapshots(surrogate.projection.full, surrogate.projection.snapshots)
        return saved | {"level": np.array(surrogate.level)}

    def restore(self, state: Mapping[str, Any], request: Request) -> ReducedSurrogate:
        """The surrogate that ``save`` was given, made without a full solve."""
        index = int(state["level"])
        if index >= len(self._levels):
            raise CheckpointError(
                "The checkpoint was made with more coarse meshes than this run's."
            )
        full = self._levels[index].full
        snapshots = load_snapshots(full, {k: v for k, v in state.items() if k != "level"})
        full.remember(snapshots.x, snapshots.state)
        full.factorise(snapshots.state, snapshots.x)
        return self._surrogate(index, snapshots)

    def _build_on_new_mesh(
        self, first: int, request: Request, allowed: Array | float
    ) -> ReducedSurrogate:
        """A model on the coarsest mesh, from ``first`` on, with a solution and an allowed error."""
        finest = len(self._levels) - 1
        for index in range(first, finest):
            with suppress(EvaluationError):
                surrogate = self._build(index, request)
                if np.all(surrogate.mesh_error <= allowed):
                    return surrogate
        return self._build(finest, request)

    def _build(self, index: int, request: Request) -> ReducedSurrogate:
        level, previous = self._levels[index], request.previous
        if level is self._levels[-1] and request.exact is not None:
            request.exact.value(request.x)
        is_repeat = (
            previous is not None and previous.level == index and previous.is_built_at(request.x)
        )
        if is_repeat and request.trial is not None:
            snapshots = refine_snapshots(previous.projection, request.trial)
        else:
            last = None if previous is None else previous.projection
            cost = level.full.problem.space.dim() / self._levels[-1].full.problem.space.dim()
            snapshots = take_snapshots(level.full, request, last, cost)
        return self._surrogate(index, snapshots)

    def _surrogate(self, index: int, snapshots: Snapshots) -> ReducedSurrogate:
        level = self._levels[index]
        projection = level.project(snapshots)
        mesh_error = MESH_ERROR * (level.squared_width - self._levels[-1].squared_width)
        self.size = max(self.size, projection.model.size)
        self._latest = ReducedSurrogate(index, projection, mesh_error, self._hessian)
        self._latest.fine_solves = self._levels[-1].full.counts.solves
        return self._latest

    def _predict(self, level: Level, x: Array) -> Array | None:
        """A first guess for a level's solve: the latest reduced state, or a coarser solution."""
        if self._latest is None:
            return None
        projection = self._latest.projection
        source, is_at_hand = projection.full, projection.model.has_solved(x)
        if source is level.full:
            return projection.state(x) if is_at_hand else None
        if self._latest.level > self._levels.index(level):
            return None
        state = projection.state(x) if is_at_hand else source.solve(x)
        return transfer(state, source.problem, level.full.problem)
