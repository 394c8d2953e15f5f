"""Linear solves with the Jacobian, with as few factorisations as pay."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.fixed_point import iterate
from firedrake_models.full.iterative import KrylovSolver, is_iterative
from firedrake_models.full.linear import CheckedFactors, Factors, multiply, norm
from firedrake_models.full.nullspace import BorderedFactors, null_space
from firedrake_models.problem import Array

# Costs in units of one back-solve, measured on the Boussinesq problem with 58,184 unknowns.
# They are constants, not timings, so that all ranks and all runs decide alike.
FACTORISATION_COST = 20.0
EXTRA_COLUMN_COST = 0.17

WIDE_BLOCK = 8
"""From this many columns on, the old factors are tried on one column first."""

LINEAR_TOLERANCE = 1e-8
"""Relative size of the last correction of a solve with the factors of a nearby Jacobian."""


@dataclass
class Counts:
    """The work that a full model has done."""

    solves: int = 0
    factorizations: int = 0
    back_solves: int = 0
    newton_steps: int = 0


class Linearisation:
    """Holds the one factorisation of a full model and knows where it was made.

    Attributes:
        budget: the back-solves with old factors that cost as much as new ones.
    """

    def __init__(
        self,
        assembler: Assembler,
        counts: Counts,
        make_factors: Callable[[PETSc.Mat], Factors] | None,
    ) -> None:
        self._make_factors = make_factors
        self._is_iterative = not make_factors and is_iterative(assembler.problem.solver_parameters)
        self.budget = 0.0 if self._is_iterative else FACTORISATION_COST
        self._assembler = assembler
        self._counts = counts
        self._comm = assembler.problem.comm
        self._null_space: Array | None = None
        self._factors: Factors | None = None
        self._point: tuple[Array, Array] | None = None

    @property
    def has_factors(self) -> bool:
        """Whether ``back_solve`` can be called."""
        return self._point is not None

    def null_space(self, x: Array) -> Array:
        """An orthonormal basis of the Jacobian's null space, which the first call finds."""
        if self._null_space is None:
            own = self._make_factors is None
            rows = len(self._assembler.free_rows)
            self._null_space = null_space(self._assembler, x) if own else np.zeros((rows, 0))
        return self._null_space

    def is_factorised_at(self, state: Array, x: Array) -> bool:
        """Whether the factors are those of the Jacobian at (state, x)."""
        return self._assembler.is_same_jacobian(self._point, (state, x))

    def factorise(self, state: Array, x: Array) -> None:
        """Make the factors those of the Jacobian at (state, x)."""
        if self.is_factorised_at(state, x):
            return
        factors = self._factors or self._new_factors(state, x)
        if self._is_iterative:
            self._assembler.problem.assign(state, x)
        else:
            self._assembler.state_jacobian(state, x)
        # Both stay unset if the factorisation fails, because MUMPS then has to start afresh.
        self._factors = self._point = None
        self._counts.factorizations += 1
        factors.update()
        self._factors, self._point = factors, (state.copy(), x.copy())

    def back_solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve with the present factors, wherever they were made."""
        if self._factors is None:
            raise RuntimeError("There is no factorisation to solve with.")
        self._counts.back_solves += 1
        return self._factors.solve(rhs, transpose)

    def solve(
        self,
        state: Array,
        x: Array,
        rhs: Array,
        transpose: bool,
        tolerance: float,
        guess: Array | None = None,
    ) -> Array:
        """Solve with the Jacobian at (state, x), by refining ``guess`` or with new factors."""
        if self.has_factors and not self.is_factorised_at(state, x):
            block = rhs.reshape(len(rhs), -1)
            start = np.zeros(block.shape) if guess is None else guess
            solution = self._refine(state, x, block, transpose, tolerance, start)
            if solution is not None:
                return solution.reshape(rhs.shape)
        self.factorise(state, x)
        return self.back_solve(rhs, transpose)

    def _new_factors(self, state: Array, x: Array) -> Factors:
        assembler = self._assembler
        if self._make_factors is not None:
            return self._make_factors(assembler.state_jacobian(state, x))
        basis = self.null_space(x)
        if self._is_iterative:
            return KrylovSolver(assembler, basis)
        matrix = assembler.state_jacobian(state, x)
        direct = partial(CheckedFactors, space=assembler.problem.space)
        return BorderedFactors(matrix, basis, direct) if basis.shape[1] else direct(matrix)

    def _refine(
        self, state: Array, x: Array, rhs: Array, transpose: bool, tolerance: float, start: Array
    ) -> Array | None:
        """The solution by iteration with the present factors; None if new ones are cheaper."""
        budget = self.budget / (1 + EXTRA_COLUMN_COST * (rhs.shape[1] - 1))
        if budget < 2:
            return None
        has_guess = self._comm.allreduce(int(start.any()))
        # From a guess few steps are left, so that the matrix may not pay.
        by_forms = transpose and has_guess

        def product(block: Array) -> Array:
            if by_forms:
                return self._assembler.transpose_action(state, x, block)
            return multiply(self._assembler.state_jacobian(state, x), block, transpose)

        if rhs.shape[1] >= WIDE_BLOCK:
            probe = rhs.sum(axis=1, keepdims=True)
            solution = self.back_solve(probe, transpose)
            defect = self.back_solve(probe - product(solution), transpose)
            needed_rate = tolerance ** (1 / budget)
            if not norm(self._comm, defect) <= needed_rate * norm(self._comm, solution):
                return None
        first = self.back_solve(rhs - product(start) if has_guess else rhs, transpose)
        # Columns of unit size, so that a small one is as accurate as a large one.
        scale = np.sqrt(self._comm.allreduce(np.sum((start + first) ** 2, axis=0)))
        scale[scale == 0] = 1.0
        rhs, first, start = rhs / scale, first / scale, start / scale

        def correct(solution: Array) -> Array:
            return self.back_solve(rhs - product(solution), transpose)

        tolerance *= norm(self._comm, start + first)
        solution, converged = iterate(self._comm, correct, start, first, tolerance, budget)
        return solution * scale if converged else None
