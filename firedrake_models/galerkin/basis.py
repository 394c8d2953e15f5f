"""A basis with one block for each part of the state, and the Jacobian projected onto it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from firedrake_models.full import Assembler, multiply
from firedrake_models.full.forms import AssembledForm
from firedrake_models.full.linear import SparseFactors
from firedrake_models.problem import Array
from firedrake_models.snapshots import orthonormalise
from pyomo_tunable import EvaluationError


class BlockBasis:
    """A block-diagonal matrix V with orthonormal columns, which stores its blocks alone."""

    def __init__(self, comm: Any, field_rows: Sequence[slice], blocks: Sequence[Array]) -> None:
        self._comm = comm
        self._parts = list(zip(field_rows, blocks, strict=True))
        self._ends = np.cumsum([block.shape[1] for block in blocks])
        self.size = int(self._ends[-1])

    def restrict(self, values: Array) -> Array:
        """``V.T @ values``."""
        local = np.concatenate([block.T @ values[rows] for rows, block in self._parts])
        return self._comm.allreduce(local)

    def expand(self, coefficients: Array) -> Array:
        """``V @ coefficients``."""
        pieces = zip(self._parts, np.split(coefficients, self._ends[:-1]), strict=True)
        return np.concatenate([block @ piece for (_, block), piece in pieces])

    def project(self, matrix: PETSc.Mat) -> Array:
        """``V.T @ matrix @ V``."""
        columns = []
        for rows, block in self._parts:
            if block.shape[1]:
                padded = np.zeros((matrix.getLocalSize()[0], block.shape[1]), order="F")
                padded[rows] = block
                columns.append(self.restrict(multiply(matrix, padded)))
        return np.hstack(columns) if columns else np.zeros((0, 0))


class ProjectedFactors:
    """Applies ``V (V.T A V)^-1 V.T`` in place of the inverse of a matrix A.

    With these factors, Newton's method, adjoints and sensitivities become those of the Galerkin
    model ``V.T R(state + V q) = 0``.
    """

    def __init__(self, basis: BlockBasis, matrix: PETSc.Mat) -> None:
        self._basis = basis
        self._matrix = matrix

    def update(self) -> None:
        """Project the matrix's present values and factorise the result."""
        projected = self._basis.project(self._matrix)
        if not np.isfinite(projected).all() or np.linalg.slogdet(projected)[0] == 0:
            raise EvaluationError("The projected Jacobian is singular.")
        self._factors = scipy.linalg.lu_factor(projected)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The Galerkin solution in the span of the basis."""
        restricted = self._basis.restrict(rhs)
        return self._basis.expand(
            scipy.linalg.lu_solve(self._factors, restricted, int(transpose), check_finite=False)
        )


class BasisMaker:
    """Turns groups of snapshots into a stable block basis.

    A part of the state that is missing from its own equation, such as a pressure, is a Lagrange
    multiplier. The other parts get its supremizers: for each of its basis functions, the function
    on which it acts most strongly in the H1 norm. That keeps the projected Jacobian regular.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        problem = assembler.problem
        trials, tests = fd.TrialFunctions(problem.space), fd.TestFunctions(problem.space)
        h1_product = sum(
            (fd.inner(trial, test) + fd.inner(fd.grad(trial), fd.grad(test))) * fd.dx
            for trial, test in zip(trials, tests, strict=True)
        )
        self._h1_product = AssembledForm(h1_product, problem.bcs)
        self._h1_factors: SparseFactors | None = None

    def compile(self) -> None:
        """Compile the form of the inner product, which only a mixed state can need."""
        if len(self._assembler.field_rows) > 1:
            self._h1_product.assemble()

    def make(self, groups: Sequence[Array], jacobian: PETSc.Mat) -> BlockBasis:
        """The basis that spans each part of every snapshot, and the supremizers."""
        comm, field_rows = self._assembler.problem.comm, self._assembler.field_rows
        blocks = [np.zeros((rows.stop - rows.start, 0)) for rows in field_rows]

        def extend(field: int, snapshots: Array) -> None:
            # Groups differ in scale, so each is orthonormalised before it joins the others.
            own = orthonormalise(comm, snapshots[field_rows[field]])
            blocks[field] = np.hstack([blocks[field], orthonormalise(comm, own, blocks[field])])

        for field in range(len(blocks)):
            for group in groups:
                extend(field, group * self._assembler.free_rows[:, None])
        multipliers = {
            field for field, rows in enumerate(field_rows) if self._is_multiplier(rows, jacobian)
        }
        for multiplier in sorted(multipliers):
            if blocks[multiplier].shape[1]:
                supremizers = self._supremizers(
                    field_rows[multiplier], blocks[multiplier], jacobian
                )
                for field in sorted(set(range(len(blocks))) - multipliers):
                    extend(field, supremizers)
        return BlockBasis(comm, field_rows, blocks)

    def _is_multiplier(self, rows: slice, jacobian: PETSc.Mat) -> bool:
        free = self._assembler.free_rows
        probe = np.zeros(len(free))
        probe[rows] = free[rows] * np.random.default_rng(0).random(rows.stop - rows.start)
        response = multiply(jacobian, probe)[rows]
        return self._assembler.problem.comm.allreduce(np.count_nonzero(response)) == 0

    def _supremizers(self, rows: slice, block: Array, jacobian: PETSc.Mat) -> Array:
        if self._h1_factors is None:
            dimension = self._assembler.problem.mesh.topological_dimension
            self._h1_factors = SparseFactors(self._h1_product.assemble(), dimension)
            self._h1_factors.update()
        padded = np.zeros((jacobian.getLocalSize()[0], block.shape[1]), order="F")
        padded[rows] = block
        return self._h1_factors.solve(multiply(jacobian, padded))
