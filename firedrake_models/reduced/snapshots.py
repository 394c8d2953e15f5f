"""Which solutions of the full model a reduced model is made from."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection, Snapshots
from firedrake_models.snapshots import gather_rows, own_rows
from pyomo_tunable import EvaluationError

MAX_SENSITIVITIES = 50
"""With more controls than this, sensitivities are taken in chosen directions only."""

CHOSEN_DIRECTIONS = 16

MAX_CURVATURES = 4
"""Outputs whose exact Hessian is computed. Each costs about as much as assembling the Jacobian."""

MAX_EXTRAS = 9
"""Vectors kept from earlier iterates and refinements."""

CORRECTIONS = 3
"""Vectors that one refinement adds."""

GOOD_PREDICTION = 2e-3
"""A model that misses the next state by less than this share of the move hands on its derivatives."""

_DISTRIBUTED = ("state", "adjoints", "sensitivities", "extras")
_REPLICATED = tuple(field.name for field in fields(Snapshots) if field.name not in _DISTRIBUTED)


def take_snapshots(
    full: FullModel, x: Array, weights: Array | None, previous: Projection | None
) -> Snapshots:
    """The snapshots at a new iterate, with what is still useful of the previous ones."""
    state = full.solve(x)
    units = np.eye(len(full.problem.outputs))[:MAX_CURVATURES]
    extras = np.zeros((len(state), 0))
    if previous is not None:
        old = previous.snapshots
        extras = np.column_stack([old.state - state, old.adjoints, old.extras])[:, :MAX_EXTRAS]

    if previous is not None and _predicted_well(previous, x, state):
        directions, model = previous.snapshots.directions, previous.model
        sensitivities = previous.basis @ (model.sensitivities(x) @ directions)
        curvatures = [directions.T @ model.hessian(x, unit) @ directions for unit in units]
    else:
        full.factorise(state, x)
        if len(x) <= MAX_SENSITIVITIES:
            directions, sensitivities = np.eye(len(x)), full.sensitivities(x)
        else:
            directions, sensitivities, second_adjoints = _chosen_sensitivities(full, x, weights)
            extras = np.hstack([extras, second_adjoints])
        curvature, adjoints = full.assembler.curvature, full.adjoints(x)
        curvatures = [
            curvature(state, x, unit, adjoints @ unit, sensitivities, directions) for unit in units
        ]
    return Snapshots(
        x=x,
        state=state,
        adjoints=full.adjoints(x),
        outputs=full.value(x),
        jacobian=full.jacobian(x),
        directions=directions,
        sensitivities=sensitivities,
        curvatures=np.array(curvatures),
        extras=extras,
    )


def refine_snapshots(previous: Projection, trial: Array) -> Snapshots:
    """A model's snapshots, and Newton corrections of its state at ``trial``.

    The corrections use the factors at hand, so a refinement costs no full solve.
    """
    full, snapshots = previous.full, previous.snapshots
    state = snapshots.state
    with suppress(EvaluationError):
        state = previous.state(trial)
    corrections: list[Array] = []
    last_length = np.inf
    for _ in range(CORRECTIONS):
        correction = full.back_solve(full.assembler.residual(state, trial))
        length = norm(full.comm, correction)
        if not length < last_length:
            break
        corrections.append(correction)
        state, last_length = state - correction, length
    extras = np.column_stack([*corrections, snapshots.extras])
    return replace(snapshots, extras=extras, refinements=snapshots.refinements + 1)


def save_snapshots(full: FullModel, snapshots: Snapshots) -> dict[str, Any]:
    """All ranks' snapshots as named arrays."""
    saved = gather_rows(full.comm, {name: getattr(snapshots, name) for name in _DISTRIBUTED})
    return saved | {name: np.asarray(getattr(snapshots, name)) for name in _REPLICATED}


def load_snapshots(full: FullModel, saved: Mapping[str, Any]) -> Snapshots:
    """The inverse of ``save_snapshots``."""
    blocks = {name: array for name, array in saved.items() if name not in _REPLICATED}
    own: dict[str, Any] = own_rows(full.comm, blocks, len(full.problem.initial_state))
    return Snapshots(**own, **{name: np.asarray(saved[name])[()] for name in _REPLICATED})


def _predicted_well(previous: Projection, x: Array, state: Array) -> bool:
    if not previous.model.has_solved(x):
        return False
    comm = previous.full.comm
    miss, move = norm(comm, state - previous.state(x)), norm(comm, state - previous.snapshots.state)
    global ETA
    ETA = miss / move
    return miss < GOOD_PREDICTION * move


def _chosen_sensitivities(
    full: FullModel, x: Array, weights: Array | None
) -> tuple[Array, Array, Array]:
    """Directions in which the outputs curve most, with their sensitivities and second adjoints.

    With both in its basis, a Galerkin model has the full Hessian's action on these directions.
    They come from one step of subspace iteration with that Hessian.
    """
    state, assembler = full.solve(x), full.assembler
    gradients = full.jacobian(x).T
    weights = np.ones(gradients.shape[1]) if weights is None else weights
    adjoint = full.adjoints(x) @ weights
    products = np.random.default_rng(0).standard_normal((len(x), CHOSEN_DIRECTIONS))
    for _ in range(2):
        directions = np.linalg.qr(np.hstack([gradients, products[:, -CHOSEN_DIRECTIONS:]]))[0]
        sensitivities = full.sensitivities(x, directions)
        state_part, products = assembler.curvature_action(
            state, x, weights, adjoint, sensitivities, directions
        )
        second_adjoints = -full.solve_linearised(x, state_part, transpose=True)
        products = products + assembler.control_transpose_action(state, x, second_adjoints).T
    return directions, sensitivities, second_adjoints
