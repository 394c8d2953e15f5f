"""A reduced model together with the mesh-sized arrays that it came from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.full.newton import STATE_TOLERANCE
from firedrake_models.problem import Array
from firedrake_models.reduced.model import ReducedModel, Taylor
from pyomo_tunable import EvaluationError

LARGEST_MISS = 0.35
"""Where the state misses by a larger share of its move, one correction does not tell the error."""


@dataclass(frozen=True)
class Snapshots(Taylor):
    """A full solution and the vectors that span its reduced model, in this rank's rows.

    Attributes:
        state, adjoints: the full solution, and each output's adjoint.
        directions, sensitivities: changes of the controls, and the state's response to each.
        extras: further vectors, the most recent first.
    """

    state: Array
    adjoints: Array
    directions: Array
    sensitivities: Array
    extras: Array


class Projection:
    """Lifts a reduced model's solutions to the mesh, and estimates its error there."""

    def __init__(
        self,
        full: FullModel,
        snapshots: Snapshots,
        basis: Array,
        output_gradients: Array,
        model: ReducedModel,
    ) -> None:
        self.full = full
        self.snapshots = snapshots
        self.basis = basis
        self.model = model
        self._output_gradients = output_gradients
        self._checks = {snapshots.x.tobytes(): (np.zeros(len(snapshots.outputs)), 0.0)}

    def is_built_at(self, x: Array) -> bool:
        """Whether the snapshots were taken at ``x``."""
        return np.array_equal(x, self.snapshots.x)

    def state(self, x: Array) -> Array:
        """The reduced solution as a state of the mesh."""
        return self.snapshots.state + self.basis @ self.model.coordinates(x)

    def error(self, x: Array) -> Array:
        """How far the model's outputs are from those of its state after one Newton correction."""
        return self._checked(x)[0]

    def miss(self, x: Array) -> float:
        """That correction as a share of the state's move from the snapshots."""
        try:
            return self._checked(x)[1]
        except EvaluationError:
            return np.inf

    @cached_property
    def _has_tangents(self) -> bool:
        """Whether the state is right to first order, so that a large miss means a far move."""
        x, true = self.snapshots.x, self.snapshots.sensitivities
        if true.shape[1] < len(x):
            return False
        gap = self.basis @ self.model.sensitivities(x) - true
        gaps, sizes = self.full.comm.allreduce(
            np.array([np.sum(b**2, axis=0) for b in (gap, true)])
        )
        return bool(np.all(gaps <= (LARGEST_MISS / 10) ** 2 * sizes))

    def _checked(self, x: Array) -> tuple[Array, float]:
        """The correction uses the factors at hand, which may be those of a nearby state.

        Its first-order effect on the outputs is therefore replaced by that of the exact adjoints.
        """
        if x.tobytes() not in self._checks:
            assembler, comm, state = self.full.assembler, self.full.comm, self.state(x)
            residual = assembler.residual(state, x)
            correction = self.full.back_solve(residual)
            repair = residual @ self.snapshots.adjoints + correction @ self._output_gradients
            outputs = assembler.outputs(state - correction, x) + comm.allreduce(repair)
            error = np.abs(outputs - self.model.value(x))
            # A short move is judged against what the snapshot's own tolerance leaves open.
            least = (
                100 * max(self.full.tolerance**2, STATE_TOLERANCE) * norm(comm, state)
                + np.finfo(float).tiny
            )
            miss = norm(comm, correction) / max(norm(comm, state - self.snapshots.state), least)
            is_near = miss < LARGEST_MISS or not self._has_tangents
            self._checks[x.tobytes()] = (
                np.where(np.isfinite(error) & is_near, error, np.inf),
                miss if np.isfinite(miss) else np.inf,
            )
        return self._checks[x.tobytes()]
