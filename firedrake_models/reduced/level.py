"""One mesh: projects its problem onto the span of snapshots."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from firedrake_models.full import FullModel, multiply
from firedrake_models.full.linear import norm
from firedrake_models.levels.transfer import Lift, compile_locator
from firedrake_models.problem import Array, local_values
from firedrake_models.reduced.basis import block_basis, field_owners
from firedrake_models.reduced.model import ReducedModel, Tally
from firedrake_models.reduced.projection import Projection, Snapshots
from firedrake_models.reduced.terms import Motion, NonlinearTerm, Probes, analyse

POINTS = 700
"""Sample points of one nonlinear integral."""

POINTS_PER_CONTROL = 20
"""The least number of sample points for each control. Without it, 225 take twice as long."""

MIXTURES = 4  # random mixtures of the sensitivities, by which the points are weighed


class Level:
    """A full model, and what is needed to reduce it."""

    def __init__(self, full: FullModel, tally: Tally) -> None:
        self.full = full
        self._tally = tally
        self._lifts: dict[Level, Lift] = {}

    @cached_property
    def _analysis(self) -> tuple[list[NonlinearTerm], list[int]]:
        terms, couplings = self.full.problem.compiled(analyse)
        return terms, field_owners(len(self.full.problem.space), couplings)

    def compile(self, is_source: bool) -> None:
        """Compile the forms of the sampling, and what finds points if it ``is_source`` of lifts."""
        for term in self._analysis[0]:
            term.compile()
        if is_source:
            compile_locator(self.full.problem.mesh)

    def lift_from(self, source: Level) -> Lift:
        """The way here from this mesh or a coarser one."""
        return self._lifts.setdefault(source, Lift(source.full, self.full))

    def project(self, snapshots: Snapshots) -> Projection:
        """The reduced model on the span of the snapshots. It depends on nothing else."""
        full, state, x = self.full, snapshots.state, snapshots.x
        assembler, comm, (integrals, owners) = full.assembler, full.comm, self._analysis
        columns = np.hstack([snapshots.sensitivities, snapshots.adjoints, snapshots.extras])
        basis = block_basis(comm, columns, assembler.field_rows, owners)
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
        probes = self._probes(snapshots)
        others = self._motions(vectors)
        terms = [term.reduce(basis, others, probes, budget) for term in integrals]
        model = ReducedModel(snapshots, slopes, terms, norm(comm, state), self._tally)
        return Projection(full, snapshots, vectors, gradients, model)

    def _probes(self, snapshots: Snapshots) -> Probes:
        mixture = np.random.default_rng(0).standard_normal(
            (snapshots.directions.shape[1], MIXTURES)
        )
        states = snapshots.sensitivities @ mixture
        tests = np.hstack([snapshots.adjoints, states[:, :1]])
        lengths = np.sqrt(self.full.comm.allreduce(np.einsum("ij,ij->j", tests, tests)))
        tests /= np.where(lengths > 0, lengths, 1.0)
        chain = self.full.assembler.chain
        values = {function: local_values(function)[:, None] for function in chain.variables}
        return Probes(values, chain.push(states, snapshots.directions @ mixture), tests)

    def _motions(self, vectors: Array) -> list[Motion]:
        """How the reduced variables move the controls' functions and the interpolants."""
        problem, chain, size = self.full.problem, self.full.assembler.chain, vectors.shape[1]
        motions: list[Motion] = [
            (
                field.function,
                slice(size + field.indices.start, size + field.indices.stop),
                field.basis,
            )
            for field in problem.controls
        ]
        if chain.links:
            count = problem.control_count
            by_state, by_input = (
                chain.push(vectors, np.zeros((count, size))),
                chain.push(None, None),
            )
            for function in (link.function for link in chain.links):
                if function in chain.of_state:
                    motions.append((function, slice(0, size), by_state[function]))
                if function in by_input:
                    motions.append((function, slice(size, size + count), by_input[function]))
        return motions
