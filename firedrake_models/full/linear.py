"""Distributed linear algebra on arrays that hold each rank's own rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from firedrake_models.full.residuals import checked_solution, rows_of_fields, total
from firedrake_models.problem import Array
from pyomo_tunable import EvaluationError

EXTRA_WORKSPACE_PERCENT = 100
"""Room for the pivots that MUMPS delays on saddle-point matrices. Unused room is not touched."""

SUPERLU_ENTRIES = 40_000
"""Up to this many entries in a matrix, a call of MUMPS costs more than its arithmetic."""

BACKWARD_ERROR = 1e-10
"""The share of an equation's terms that a solve with factors may leave."""

_ORDERING_CONTROL, _WORKSPACE_CONTROL = 7, 14
_MINIMUM_DEGREE = 0


def norm(comm: Any, values: Array) -> float:
    """The Euclidean norm of a distributed vector, or the Frobenius norm of a block."""
    flat = values.ravel(order="K")
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sqrt(total(comm, flat @ flat)))


def multiply(matrix: PETSc.Mat, block: Array, transpose: bool = False) -> Array:
    """This rank's rows of ``matrix @ block``, for a vector or a block of columns."""
    rows = matrix.getLocalSize()[1 if transpose else 0]
    with _column_pairs(matrix.comm, block, rows) as (source, target, result):
        if block.ndim == 1:
            (matrix.multTranspose if transpose else matrix.mult)(source, target)
        else:
            (matrix.transposeMatMult if transpose else matrix.matMult)(source, result=target)
    return result


class Factors(Protocol):
    """Solves with one matrix as it was at the last ``update``, even if it has changed since."""

    def update(self) -> None:
        """Factorise the matrix's present values, or raise ``EvaluationError``."""

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for a vector or a block of columns."""


class CheckedFactors:
    """LU factors of a matrix on ``space``, each solve with which is checked and refined.

    A small matrix goes to SuperLU, which does not scale it, and to MUMPS once that has failed.
    """

    def __init__(self, matrix: PETSc.Mat, space: Any) -> None:
        self._given, self._matrix = matrix, matrix.duplicate(copy=True)
        self._space, self._fields = space, rows_of_fields(space)
        is_small = space.comm.size == 1 and matrix.getInfo()["nz_used"] <= SUPERLU_ENTRIES
        self._factors: Any = _SmallFactors(self._matrix) if is_small else None

    def update(self) -> None:
        """Factorise the matrix's present values."""
        self._given.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if isinstance(self._factors, _SmallFactors):
            with suppress(RuntimeError):
                return self._factors.update()
        return self._use_mumps()

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for a vector or a block of columns."""
        if isinstance(self._factors, _SmallFactors):
            with suppress(EvaluationError):
                return self._solve(rhs, transpose)
            self._use_mumps()
        return self._solve(rhs, transpose)

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        if self._factors is None:
            self._use_mumps()
        solve = partial(self._factors.solve, transpose=transpose)
        if isinstance(self._factors, _SmallFactors):
            product = self._factors.matrices[transpose].dot
        else:
            product = partial(multiply, self._matrix, transpose=transpose)
        return checked_solution(self._space.comm, self._fields, solve, product, rhs, BACKWARD_ERROR)

    def _use_mumps(self) -> None:
        # None are kept if the factorisation fails, because MUMPS then has to start afresh.
        factors, self._factors = self._factors, None
        if not isinstance(factors, SparseFactors):
            factors = SparseFactors(self._matrix, self._space.mesh().unique().topological_dimension)
        factors.update()
        self._factors = factors


class _SmallFactors:
    """LU factors by SuperLU, on one rank. ``matrices`` are the matrix and its transpose."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix

    def update(self) -> None:
        rows = sparse.csr_array(self._matrix.getValuesCSR()[::-1], self._matrix.getSize())
        self.matrices = rows, rows.T
        self._factors = splu(self.matrices[1], "MMD_AT_PLUS_A", 0.1)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self._factors.solve(rhs, "N" if transpose else "T")


class SparseFactors:
    """LU factors by MUMPS. The ordering and the symbolic factorisation are computed once.

    On a mesh of ``dimension`` 1 or 2 the ordering is approximate minimum degree. For the
    Boussinesq problem it takes a fifth of the time of the nested dissection that MUMPS would pick
    (PORD), and its factors are smaller. In three dimensions the choice is left to MUMPS.
    """

    def __init__(self, matrix: PETSc.Mat, dimension: int) -> None:
        self._solver = PETSc.KSP().create(matrix.comm)
        self._solver.setOperators(matrix)
        self._solver.setType("preonly")
        self._factors = self._solver.getPC()
        self._factors.setType("lu")
        self._factors.setFactorSolverType("mumps")
        self._factors.setFactorSetUpSolverType()
        mumps = self._factors.getFactorMatrix()
        mumps.setMumpsIcntl(_WORKSPACE_CONTROL, EXTRA_WORKSPACE_PERCENT)
        if dimension < 3:
            mumps.setMumpsIcntl(_ORDERING_CONTROL, _MINIMUM_DEGREE)

    def update(self) -> None:
        """Factorise the matrix's present values."""
        self._factors.setReusePreconditioner(False)
        self._solver.setUp()
        self._factors.setUp()
        self._factors.setReusePreconditioner(True)
        status = self._factors.getFactorMatrix().getMumpsInfog(1)
        if status < 0:
            raise EvaluationError(f"MUMPS could not factorise the Jacobian (INFOG(1) = {status}).")

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """One forward and backward substitution, for a vector or a block of columns."""
        solver = self._solver
        with _column_pairs(solver.comm, rhs, len(rhs)) as (source, target, result):
            if rhs.ndim == 1:
                (solver.solveTranspose if transpose else solver.solve)(source, target)
            else:
                (solver.matSolveTranspose if transpose else solver.matSolve)(source, target)
        return result


@contextmanager
def _column_pairs(comm: Any, values: Array, result_rows: int) -> Iterator[tuple[Any, Any, Array]]:
    """PETSc's views of ``values`` and of a new array with as many columns, and that array."""
    result = np.zeros((result_rows, *values.shape[1:]), order="F")
    source = _view(comm, np.require(values, float, ["F", "W"]))
    target = _view(comm, result)
    try:
        yield source, target, result
    finally:
        source.destroy()
        target.destroy()


def _view(comm: Any, values: Array) -> Any:
    rows = (len(values), PETSc.DECIDE)
    if values.ndim == 1:
        return PETSc.Vec().createWithArray(values, size=rows, comm=comm)
    size = (rows, (PETSc.DECIDE, values.shape[1]))
    return PETSc.Mat().createDense(size, array=values.ravel(order="F"), comm=comm)
