"""One mesh: projects its problem onto the span of snapshots."""

from __future__ import annotations

import numpy as np

from firedrake_models.full import FullModel, multiply
from firedrake_models.full.linear import norm
from firedrake_models.reduced.basis import block_basis, field_owners
from firedrake_models.reduced.model import ReducedModel, Tally
from firedrake_models.reduced.projection import Projection, Snapshots
from firedrake_models.reduced.terms import Probes, analyse, cell_count

POINTS = 700
"""Sample points of one nonlinear integral."""

POINTS_PER_CONTROL = 20
"""The least number of sample points for each control."""

MAX_DOUBLINGS = 3
"""Refinements that double the number of sample points."""

PROBES = 4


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
        columns = np.hstack([snapshots.sensitivities, snapshots.adjoints, snapshots.extras])
        basis = block_basis(comm, columns, assembler.field_rows, self._owners)
        vectors, gradients = basis.vectors, assembler.output_gradients(state, x)
        by_state = comm.allreduce(vectors.T @ multiply(assembler.state_jacobian(state, x), vectors))
        slopes = np.block(
            [
                [by_state, assembler.control_transpose_action(state, x, vectors)],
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
        model = ReducedModel(snapshots, slopes, terms, norm(comm, state), self._tally)
        return Projection(full, snapshots, vectors, gradients, model)

    def _probes(self, snapshots: Snapshots) -> Probes:
        mixture = np.random.default_rng(0).standard_normal((snapshots.directions.shape[1], PROBES))
        states = snapshots.sensitivities @ mixture
        tests = np.hstack([snapshots.adjoints, states[:, :1]])
        lengths = np.sqrt(self.full.comm.allreduce(np.einsum("ij,ij->j", tests, tests)))
        tests /= np.where(lengths > 0, lengths, 1.0)
        return Probes(states, snapshots.directions @ mixture, tests)
