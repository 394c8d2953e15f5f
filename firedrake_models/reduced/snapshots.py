"""Which solutions of the full model a reduced model is made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.problem import Array
from firedrake_models.snapshots import gather_rows, own_rows

MAX_SENSITIVITIES = 50
"""With more controls than this, sensitivities are taken in chosen directions only."""

CHOSEN_DIRECTIONS = 16

MAX_EXTRAS = 12
"""Vectors kept from earlier iterates and refinements."""

CORRECTIONS = 3
"""Vectors that one refinement adds."""

SMALL_MOVE = 3e-3
"""Sensitivities are kept while the state has changed by a smaller fraction since they were made."""

_DISTRIBUTED = ("state", "adjoints", "sensitivities", "extras")
_REPLICATED = ("x", "outputs", "jacobian", "directions", "drift", "refinements")


@dataclass(frozen=True)
class Snapshots:
    """A full solution and the vectors that span its reduced model, in this rank's rows.

    Attributes:
        x, state, outputs, jacobian, adjoints: the full solution and its first derivatives.
        directions, sensitivities: changes of the controls, and the state's response to each.
        extras: further vectors, the most recent first.
        drift: the relative change of the state since the sensitivities were computed.
        refinements: how often the model has been refined at ``x``.
    """

    x: Array
    state: Array
    outputs: Array
    jacobian: Array
    adjoints: Array
    directions: Array
    sensitivities: Array
    extras: Array
    drift: float = 0.0
    refinements: int = 0

    def columns(self) -> Array:
        """All vectors that the basis has to span."""
        return np.hstack([self.sensitivities, self.adjoints, self.extras])

    def save(self, comm: Any) -> dict[str, Any]:
        """All ranks' snapshots as named arrays."""
        saved = gather_rows(comm, {name: getattr(self, name) for name in _DISTRIBUTED})
        return saved | {name: np.asarray(getattr(self, name)) for name in _REPLICATED}

    @classmethod
    def load(cls, full: FullModel, saved: Mapping[str, Any]) -> Snapshots:
        """The inverse of ``save``."""
        blocks = {name: array for name, array in saved.items() if name not in _REPLICATED}
        own = own_rows(full.comm, blocks, len(full.problem.initial_state))
        return cls(**own, **{name: np.asarray(saved[name])[()] for name in _REPLICATED})


def take_snapshots(
    full: FullModel, x: Array, weights: Array | None, previous: Snapshots | None
) -> Snapshots:
    """The snapshots at a new iterate, with what is still useful of the previous ones."""
    state = full.solve(x)
    extras, drift = np.zeros((len(state), 0)), np.inf
    if previous is not None:
        move = previous.state - state
        extras = np.column_stack([move, previous.adjoints, previous.extras])[:, :MAX_EXTRAS]
        drift = previous.drift + norm(full.comm, move) / (norm(full.comm, state) or 1.0)

    if len(x) > MAX_SENSITIVITIES:
        directions, sensitivities, second_adjoints = _chosen_sensitivities(
            full, x, weights, previous
        )
        extras, drift = np.hstack([extras, second_adjoints]), 0.0
    elif previous is not None and drift < SMALL_MOVE:
        directions, sensitivities = previous.directions, previous.sensitivities
    else:
        directions, sensitivities, drift = np.eye(len(x)), full.sensitivities(x), 0.0
    adjoints = full.adjoints(x)
    return Snapshots(
        x,
        state,
        full.value(x),
        full.jacobian(x),
        adjoints,
        directions,
        sensitivities,
        extras,
        drift,
    )


def refine_snapshots(
    full: FullModel, snapshots: Snapshots, trial: Array, state: Array
) -> Snapshots:
    """The snapshots, and Newton corrections of the reduced ``state`` at ``trial``.

    The corrections use the factors at hand, so a refinement costs no full solve.
    """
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


def _chosen_sensitivities(
    full: FullModel, x: Array, weights: Array | None, previous: Snapshots | None
) -> tuple[Array, Array, Array]:
    """Directions in which the outputs curve most, with their sensitivities and second adjoints.

    With both in its basis, a Galerkin model has the full Hessian's action on these directions.
    They come from one step of subspace iteration with that Hessian.
    """
    state, assembler = full.solve(x), full.assembler
    full.factorise(state, x)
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
