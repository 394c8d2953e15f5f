"""Distributed linear algebra on arrays that hold each rank's own rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc

from firedrake_models.problem import Array
from pyomo_tunable import EvaluationError

EXTRA_WORKSPACE_PERCENT = 100
"""Room for the pivots that MUMPS delays on saddle-point matrices. Unused room is not touched."""

_ORDERING_CONTROL, _WORKSPACE_CONTROL = 7, 14
_MINIMUM_DEGREE = 0


def norm(comm: Any, values: Array) -> float:
    """The Euclidean norm of a distributed vector, or the Frobenius norm of a block."""
    flat = values.ravel(order="K")
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sqrt(comm.allreduce(flat @ flat)))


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
