"""One mesh: takes snapshots of its full model and projects the problem onto them."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedrake_models.full import FullModel, multiply
from firedrake_models.full.linear import norm
from firedrake_models.problem import Array, local_values, set_local_values
from firedrake_models.reduced.basis import Basis, block_basis, field_owners
from firedrake_models.reduced.model import ReducedModel, Tally
from firedrake_models.reduced.snapshots import Snapshots
from firedrake_models.reduced.terms import Probes, analyse, cell_count

POINTS = 1500
"""Sample points of one nonlinear integral."""

POINTS_PER_CONTROL = 20
"""The least number of sample points for each control."""

MAX_DOUBLINGS = 3
"""Refinements that double the number of sample points."""

PROBES = 4


@dataclass(frozen=True)
class Projection:
    """A reduced model with the mesh-sized arrays that lift its solutions and estimate its error."""

    full: FullModel
    snapshots: Snapshots
    basis: Basis
    output_gradients: Array
    model: ReducedModel

    def state(self, x: Array) -> Array:
        """The reduced solution as a state of the mesh."""
        return self.snapshots.state + self.basis.vectors @ self.model.coordinates(x)

    def error(self, x: Array) -> Array:
        """How far the model's outputs are from those of its state after one Newton correction.

        The correction uses the factors at hand, which may be those of a nearby state. Its
        first-order effect on the outputs is therefore replaced by that of the exact adjoints.
        """
        if np.array_equal(x, self.snapshots.x):
            return np.zeros(len(self.snapshots.outputs))
        assembler, state = self.full.assembler, self.state(x)
        residual = assembler.residual(state, x)
        correction = self.full.back_solve(residual)
        repair = residual @ self.snapshots.adjoints + correction @ self.output_gradients
        outputs = assembler.outputs(state - correction, x) + self.full.comm.allreduce(repair)
        return np.where(np.isfinite(outputs), np.abs(outputs - self.model.value(x)), np.inf)


class Level:
    """A full model, and what is needed to reduce it."""

    def __init__(self, full: FullModel, tally: Tally) -> None:
        self.full = full
        problem = full.problem
        self.squared_width = cell_count(problem) ** (-2 / problem.mesh.topological_dimension)
        self._tally = tally
        self._terms, couplings = analyse(problem)
        self._owners = field_owners(len(problem.space), couplings)

    def compile(self) -> None:
        """Compile the forms of the sampling."""
        for term in self._terms:
            term.compile()

    def project(self, snapshots: Snapshots) -> Projection:
        """The reduced model on the span of the snapshots. It depends on nothing else."""
        full, state, x = self.full, snapshots.state, snapshots.x
        assembler, comm = full.assembler, full.comm
        basis = block_basis(comm, snapshots.columns(), assembler.field_rows, self._owners)
        vectors = basis.vectors
        gradients = assembler.output_gradients(state, x)
        jacobian_action = multiply(assembler.state_jacobian(state, x), vectors)
        slopes = np.block(
            [
                [
                    comm.allreduce(vectors.T @ jacobian_action),
                    assembler.control_transpose_action(state, x, vectors),
                ],
                [
                    comm.allreduce(gradients.T @ vectors),
                    assembler.output_control_gradients(state, x),
                ],
            ]
        )

        full.problem.assign(state, x)
        budget = max(POINTS, POINTS_PER_CONTROL * len(x))
        budget *= 2 ** min(snapshots.refinements, MAX_DOUBLINGS)
        probes = self._probes(snapshots)
        terms = [term.sample(basis, probes, budget) for term in self._terms]
        model = ReducedModel(
            x, snapshots.outputs, snapshots.jacobian, slopes, terms, norm(comm, state), self._tally
        )
        return Projection(full, snapshots, basis, gradients, model)

    def interpolate(self, source: Level, state: Array) -> Array:
        """A state of another level on this mesh. Points outside that mesh keep the first guess."""
        given, result = fd.Function(source.full.problem.space), fd.Function(self.full.problem.space)
        set_local_values(given, state)
        set_local_values(result, self.full.problem.initial_state)
        for part, target in zip(given.subfunctions, result.subfunctions, strict=True):
            target.interpolate(part, allow_missing_dofs=True)
        return local_values(result)

    def _probes(self, snapshots: Snapshots) -> Probes:
        mixture = np.random.default_rng(0).standard_normal((snapshots.directions.shape[1], PROBES))
        states = snapshots.sensitivities @ mixture
        tests = np.hstack([snapshots.adjoints, states[:, :1]])
        lengths = np.sqrt(self.full.comm.allreduce(np.einsum("ij,ij->j", tests, tests)))
        tests /= np.where(lengths > 0, lengths, 1.0)
        return Probes(states, snapshots.directions @ mixture, tests)
