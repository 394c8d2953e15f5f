"""A reduced model together with the mesh-sized arrays that it came from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.problem import Array
from firedrake_models.reduced.model import ReducedModel, Taylor


@dataclass(frozen=True)
class Snapshots(Taylor):
    """A full solution and the vectors that span its reduced model, in this rank's rows.

    Attributes:
        state, adjoints: the full solution, and each output's adjoint.
        directions, sensitivities: changes of the controls, and the state's response to each.
        extras: further vectors, the most recent first.
        refinements: how often the model has been refined at ``x``.
    """

    state: Array
    adjoints: Array
    directions: Array
    sensitivities: Array
    extras: Array
    refinements: int = 0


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
        self._errors: dict[bytes, Array] = {snapshots.x.tobytes(): np.zeros(len(snapshots.outputs))}

    def is_built_at(self, x: Array) -> bool:
        """Whether the snapshots were taken at ``x``."""
        return np.array_equal(x, self.snapshots.x)

    def state(self, x: Array) -> Array:
        """The reduced solution as a state of the mesh."""
        return self.snapshots.state + self.basis @ self.model.coordinates(x)

    def error(self, x: Array) -> Array:
        """How far the model's outputs are from those of its state after one Newton correction.

        The correction uses the factors at hand, which may be those of a nearby state. Its
        first-order effect on the outputs is therefore replaced by that of the exact adjoints.
        """
        if x.tobytes() not in self._errors:
            assembler, state = self.full.assembler, self.state(x)
            residual = assembler.residual(state, x)
            correction = self.full.back_solve(residual)
            repair = residual @ self.snapshots.adjoints + correction @ self._output_gradients
            outputs = assembler.outputs(state - correction, x) + self.full.comm.allreduce(repair)
            error = np.abs(outputs - self.model.value(x))
            self._errors[x.tobytes()] = np.where(np.isfinite(error), error, np.inf)
        return self._errors[x.tobytes()]
