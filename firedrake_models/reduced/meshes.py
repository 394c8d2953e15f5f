"""A problem on all its meshes: makes their reduced models, and guesses their states."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from firedrake_models.full import FullModel
from firedrake_models.problem import Array
from firedrake_models.reduced.level import Level
from firedrake_models.reduced.mesh_error import MeshErrors
from firedrake_models.reduced.model import Tally
from firedrake_models.reduced.projection import Projection
from firedrake_models.reduced.snapshots import take_snapshots
from firedrake_models.reduced.surrogate import ReducedSurrogate
from firedrake_models.reduced.tangent import MeshTangent
from pyomo_tunable import Request


class Meshes:
    """The full ``models`` of one problem, the coarsest first.

    Attributes:
        finest: the index of the last.
        size: the largest number of reduced coordinates so far.
    """

    def __init__(self, models: Sequence[FullModel], hessian: str | None) -> None:
        self.models, self.finest, self.size = list(models), len(models) - 1, 0
        self.tally = Tally()
        self.levels = [Level(model, self.tally) for model in models]
        self.errors = MeshErrors([model.problem for model in models])
        self._hessian = hessian
        self._latest: ReducedSurrogate | None = None
        for index, model in enumerate(models):
            model.predictor = partial(self._predict, index)
            model.tolerance = max(model.tolerance, self.errors.solve_tolerance(index))

    def simulate(self, index: int, request: Request) -> None:
        """Has the solver make a solve on the finest mesh, so that it is counted and stored."""
        if index == self.finest and request.exact is not None:
            request.exact.value(request.x)

    def project(self, index: int, request: Request) -> Projection:
        """A new reduced model of one mesh, at the request's iterate."""
        self.simulate(index, request)
        full, last = self.models[index], request.previous and request.previous.projection
        cost = full.problem.space.dim() / self.models[-1].problem.space.dim()
        return self.levels[index].project(take_snapshots(full, request, last, cost))

    def surrogate(
        self,
        projection: Projection,
        tangent: MeshTangent | None = None,
        errors: Array | None = None,
    ) -> ReducedSurrogate:
        """A reduced model under a tangent, with its mesh's ``errors`` if they were measured."""
        centre = tangent or MeshTangent.of(projection)
        source, index = self.models.index(projection.full), self.models.index(centre.full)
        if errors is None or index == 0:
            errors = self.errors.assumed(index, centre)
        lift = self.levels[index].lift_from(self.levels[source])
        self.size = max(self.size, projection.model.size)
        self._latest = ReducedSurrogate(
            (source, index), projection, tangent, lift, errors, self._hessian
        )
        return self._latest

    def _predict(self, index: int, x: Array) -> Array | None:
        """A first guess for a solve: the latest model's state, or the solution on its mesh."""
        latest = self._latest
        if latest is None:
            return None
        is_known = latest.projection.model.has_solved(x)
        if index > latest.level:
            state = latest.state(x) if is_known else latest.centre.full.solve(x)
            return self.levels[index].lift_from(self.levels[latest.level]).state(state)
        if is_known and index == latest.level:
            return latest.state(x)
        return latest.projection.state(x) if is_known and index == latest.source else None
