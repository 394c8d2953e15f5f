"""Builds the paper's reduced model at each iterate, as a block's ``surrogate``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.limits import time_check
from firedrake_models.galerkin.basis import BasisMaker, BlockBasis, ProjectedFactors
from firedrake_models.problem import Array
from firedrake_models.snapshots import gather_rows, own_rows
from pyomo_tunable import Request


@dataclass(frozen=True)
class Snapshots:
    """The states and adjoints of all full solves so far, and the iterate's own solution."""

    states: Array
    adjoints: Array
    x: Array
    state: Array
    sensitivities: Array


class GalerkinModel:
    """The equations projected onto a basis, with a Gauss-Newton Hessian and an error estimate.

    There is no hyperreduction: each residual and Jacobian is assembled on the full mesh.
    """

    def __init__(self, full: FullModel, basis: BlockBasis, snapshots: Snapshots) -> None:
        self.snapshots = snapshots
        self.projected = FullModel(full.problem, full.assembler, partial(ProjectedFactors, basis))
        self.projected.remember(snapshots.x, snapshots.state)
        self.value = self.projected.value
        self.jacobian = self.projected.jacobian
        self.hessian = self.projected.gauss_newton_hessian
        self._full = full

    def error(self, x: Array) -> Array:
        """How far the outputs move when the full residual is corrected by one back-solve."""
        assembler, state = self._full.assembler, self.projected.solve(x)
        corrected = state - self._full.back_solve(assembler.residual(state, x))
        return np.abs(assembler.outputs(corrected, x) - assembler.outputs(state, x))


class GalerkinBuilder:
    """The ``surrogate`` of a block whose ``value`` is ``full.value``.

    The basis spans the state and each output's adjoint of every full solve, and the
    sensitivities at the iterate. A refinement adds a full solve at the Cauchy point.

    Attributes:
        size: the largest basis so far.
    """

    weighs_cost = True  # the paper's model is never dropped

    def __init__(self, full: FullModel) -> None:
        self.size = 0
        self._full = full
        self._basis_maker = BasisMaker(full.assembler)
        self._counts: list[Any] = []

    @property
    def solves(self) -> int:
        """The reduced solves so far."""
        return sum(counts.solves for counts in self._counts)

    def compile(self) -> None:
        """Compile the forms that the full model does not have."""
        self._basis_maker.compile()

    def __call__(self, request: Request) -> GalerkinModel:
        with self._full.limited(time_check(request), gives_up_early=False):
            return self._next(request)

    def _next(self, request: Request) -> GalerkinModel:
        full, previous = self._full, request.previous
        if previous is None:
            full.predictor = None
        point = _point_of_snapshot(request)
        if request.exact is not None:
            request.exact.value(point)
        state = full.solve(point)
        if _cauchy_point(request) is None:
            full.factorise(state, point)
            sensitivities = full.sensitivities(point)
        else:
            sensitivities = previous.snapshots.sensitivities
        return self._model(request, state, full.adjoints(point), sensitivities)

    def save(self, model: GalerkinModel) -> dict[str, Any]:
        """What the build of ``model`` added to the snapshots."""
        snapshots = model.snapshots
        added = {
            "state": snapshots.states[:, -1],
            "adjoints": snapshots.adjoints[:, -len(self._full.problem.outputs) :],
            "sensitivities": snapshots.sensitivities,
        }
        return gather_rows(self._full.comm, added)

    def restore(self, saved: Mapping[str, Any], request: Request) -> GalerkinModel:
        """The model that ``save`` recorded, without a full solve."""
        full = self._full
        added = own_rows(full.comm, saved, len(full.problem.initial_state))
        full.remember(_point_of_snapshot(request), added["state"])
        if _cauchy_point(request) is None:
            full.factorise(added["state"], request.x)
        return self._model(request, added["state"], added["adjoints"], added["sensitivities"])

    def _model(
        self, request: Request, state: Array, adjoints: Array, sensitivities: Array
    ) -> GalerkinModel:
        full = self._full
        if request.previous is None:
            snapshots = Snapshots(state[:, None], adjoints, request.x, state, sensitivities)
        else:
            earlier = request.previous.snapshots
            snapshots = Snapshots(
                np.column_stack([earlier.states, state]),
                np.column_stack([earlier.adjoints, adjoints]),
                request.x,
                state if _cauchy_point(request) is None else earlier.state,
                sensitivities,
            )
        basis = self._basis_maker.make(
            [snapshots.states, snapshots.adjoints, snapshots.sensitivities],
            full.assembler.state_jacobian(snapshots.state, request.x),
        )
        model = GalerkinModel(full, basis, snapshots)
        full.predictor = model.projected.solve
        self._counts.append(model.projected.counts)
        self.size = max(self.size, basis.size)
        return model


def _cauchy_point(request: Request) -> Array | None:
    """Where to refine, unless the last model is from elsewhere, such as a refused step."""
    previous = request.previous
    if previous is None or not np.array_equal(previous.snapshots.x, request.x):
        return None
    return request.trial


def _point_of_snapshot(request: Request) -> Array:
    point = _cauchy_point(request)
    return request.x if point is None else point
