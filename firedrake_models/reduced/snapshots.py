"""Which solutions of the full model a reduced model is made from."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.full.newton import STATE_TOLERANCE
from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection, Snapshots
from pyomo_tunable import EvaluationError, Request

MAX_SENSITIVITIES = 50
"""The most sensitivities computed on the finest mesh. A coarser one affords more in proportion."""

CHOSEN_DIRECTIONS = 48
"""Directions whose sensitivities are computed when there are too many controls for all of them."""

MAX_HESSIANS = 4
"""Outputs whose exact Hessian is computed. Each costs about as much as assembling the Jacobian."""

MAX_EXTRAS = 9
"""Vectors kept from earlier iterates and refinements. With none, solves take 14% longer."""

CORRECTIONS = 3
"""Vectors that one refinement adds."""


def take_snapshots(
    full: FullModel, request: Request, previous: Projection | None, relative_cost: float
) -> Snapshots:
    """The snapshots at a new iterate, with what is still useful of the previous model.

    Args:
        full: the model of the mesh to use.
        request: the iterate and the outputs' weights.
        previous: the last model, on this mesh or a coarser one.
        relative_cost: this mesh's unknowns, as a share of the finest mesh's.
    """
    x, state = request.x, full.solve(request.x)
    weights = np.ones(len(full.problem.outputs)) if request.weights is None else request.weights
    extras = np.zeros((len(state), 0))
    if previous is not None and previous.full is full:
        old = previous.snapshots
        extras = np.column_stack([old.state - state, old.adjoints, old.extras])[:, :MAX_EXTRAS]

    full.factorise(state, x)
    if len(x) * relative_cost <= MAX_SENSITIVITIES:
        directions, sensitivities = np.eye(len(x)), full.sensitivities(x)
        curvature, adjoints = full.assembler.curvature, full.adjoints(x)
        units = np.eye(len(weights))[:MAX_HESSIANS]
        hessians = np.array([curvature(state, x, w, adjoints @ w, sensitivities) for w in units])
    else:
        hessians = np.zeros((0, len(x), len(x)))
        directions = _chosen_directions(full, x, weights, previous)
        sensitivities = full.sensitivities(x, directions)
        second_adjoints = _second_adjoints(full, x, weights, directions, sensitivities)
        extras = np.hstack([extras, second_adjoints])
    if full.tolerance > STATE_TOLERANCE:  # a loose solution, which its own factors finish
        state = state - full.back_solve(full.assembler.residual(state, x))
    return Snapshots(
        x=x,
        state=state,
        adjoints=full.adjoints(x),
        outputs=full.assembler.outputs(state, x),
        jacobian=full.jacobian(x),
        hessians=hessians,
        directions=directions,
        sensitivities=sensitivities,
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
    return replace(snapshots, extras=extras)


def _chosen_directions(
    full: FullModel, x: Array, weights: Array, previous: Projection | None
) -> Array:
    """The gradients, the last step, and the directions in which the outputs curve most."""
    leading = [full.jacobian(x).T]
    if previous is not None and not np.array_equal(x, previous.snapshots.x):
        leading.append((x - previous.snapshots.x)[:, None])
    if previous is not None:
        hessian = previous.model.hessian(previous.snapshots.x, weights)
    else:
        # Nothing is known yet. The model made from these finds the dominant ones for the next.
        hessian = np.random.default_rng(0).standard_normal((len(x), len(x)))
    values, vectors = np.linalg.eigh(hessian)
    dominant = vectors[:, np.argsort(-np.abs(values))[:CHOSEN_DIRECTIONS]]
    return full.comm.bcast(np.linalg.qr(np.hstack([*leading, dominant]))[0])


def _second_adjoints(
    full: FullModel, x: Array, weights: Array, directions: Array, sensitivities: Array
) -> Array:
    """The change of the Lagrangian's adjoint along each direction.

    With these and the sensitivities in its basis, a Galerkin model has the full Hessian's action
    on the directions.
    """
    sources, _ = full.assembler.curvature_action(
        full.solve(x), x, weights, full.adjoints(x) @ weights, sensitivities, directions
    )
    return -full.solve_linearised(x, sources, transpose=True)
