"""Answers the solver's requests: picks a mesh, takes snapshots and projects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.limits import limited
from firedrake_models.levels.transfer import transfer
from firedrake_models.problem import Array
from firedrake_models.reduced.level import Level
from firedrake_models.reduced.model import Tally
from firedrake_models.reduced.projection import Projection
from firedrake_models.reduced.snapshots import (
    load_snapshots,
    refine_snapshots,
    save_snapshots,
    take_snapshots,
)
from firedrake_models.reduced.surrogate import ReducedSurrogate
from firedrake_models.reduced.tangent import Tangent, tangent_at_next_iterate, tangent_on_finer_mesh
from pyomo_tunable import CheckpointError, EvaluationError, Request

MESH_ERROR = 1.0
"""A coarse mesh's relative error in an output, per squared width of a cell in a unit domain."""

SOLVE_SHARE = 0.01
"""A coarse mesh's equations are solved to this share of its relative error."""

_TANGENT = "tangent_"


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
            level.full.tolerance = max(level.full.tolerance, SOLVE_SHARE * self._mesh_error(level))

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
        with limited([level.full for level in self._levels], request):
            return self._next(request)

    def _next(self, request: Request) -> ReducedSurrogate:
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
        """The snapshots and the tangent of a surrogate, for a checkpoint."""
        projection, models = surrogate.projection, [level.full for level in self._levels]
        saved = save_snapshots(projection.full, projection.snapshots)
        saved["level"] = np.array(models.index(projection.full))
        if surrogate.tangent is not None:
            tangent = surrogate.tangent.save()
            tangent["level"] = np.array(surrogate.level)
            saved |= {_TANGENT + name: array for name, array in tangent.items()}
        return saved

    def restore(self, state: Mapping[str, Any], request: Request) -> ReducedSurrogate:
        """The surrogate that ``save`` was given, made without a full solve."""
        saved = {name: array for name, array in state.items() if not name.startswith(_TANGENT)}
        moved = {name.removeprefix(_TANGENT): state[name] for name in state if name not in saved}
        index = self._saved_level(saved.pop("level"))
        level = self._levels[index]
        snapshots = load_snapshots(level.full, saved)
        level.full.remember(snapshots.x, snapshots.state)
        level.full.factorise(snapshots.state, snapshots.x)
        if not moved:
            return self._surrogate(index, level.project(snapshots))
        index = self._saved_level(moved.pop("level"))
        tangent = Tangent.load(self._levels[index].full, moved)
        self._levels[index].full.remember(tangent.x, tangent.state)
        return self._surrogate(index, level.project(snapshots), tangent)

    def _saved_level(self, level: Any) -> int:
        if int(level) >= len(self._levels):
            raise CheckpointError(
                "The checkpoint was made with more coarse meshes than this run's."
            )
        return int(level)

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
        """A model on one mesh: the last one moved, or refined, or else a new one."""
        level, finest, x = self._levels[index], self._levels[-1], request.x
        if level is finest and request.exact is not None:
            request.exact.value(x)
        full, last = level.full, None if request.previous is None else request.previous.projection
        if last is not None:
            tangent = None
            if last.full is full and not request.refinements:
                tangent = tangent_at_next_iterate(last, x, level is finest)
            elif request.previous.level < index:
                tangent = tangent_on_finer_mesh(last, full, x)
            if tangent is not None:
                return self._surrogate(index, last, tangent)
            if last.full is full and request.trial is not None and last.is_built_at(x):
                return self._surrogate(index, level.project(refine_snapshots(last, request.trial)))
        cost = full.problem.space.dim() / finest.full.problem.space.dim()
        return self._surrogate(index, level.project(take_snapshots(full, request, last, cost)))

    def _surrogate(
        self, index: int, projection: Projection, tangent: Tangent | None = None
    ) -> ReducedSurrogate:
        mesh_error = self._mesh_error(self._levels[index])
        self.size = max(self.size, projection.model.size)
        self._latest = ReducedSurrogate(index, projection, tangent, mesh_error, self._hessian)
        self._latest.fine_solves = self._levels[-1].full.counts.solves
        return self._latest

    def _mesh_error(self, level: Level) -> float:
        return MESH_ERROR * (level.squared_width - self._levels[-1].squared_width)

    def _predict(self, level: Level, x: Array) -> Array | None:
        """A first guess for a level's solve: the latest reduced state, or a coarser solution."""
        if self._latest is None:
            return None
        latest, index = self._latest, self._levels.index(level)
        if latest.level > index:
            return None
        state = latest.state(x)
        if latest.level == index:
            return state
        source = self._levels[latest.level].full
        state = source.solve(x) if state is None else state
        return transfer(state, source.problem, level.full.problem)
