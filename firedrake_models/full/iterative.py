"""Linear solves by the user's own ``solver_parameters``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters
from pyadjoint import no_annotations

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.linear import multiply
from firedrake_models.full.residuals import checked_solution
from firedrake_models.problem import Array, local_values, set_local_values
from pyomo_tunable import EvaluationError

RELATIVE_RESIDUAL = 1e-11
"""The loosest ``ksp_rtol``. A gradient is no more accurate than its solves."""


def is_iterative(parameters: Mapping[str, Any]) -> bool:
    """Whether the parameters ask for anything but a factorisation."""
    flat = flatten_parameters(parameters)
    return bool({"ksp_type", "pc_type"} & flat.keys()) and flat.get("pc_type") not in (
        "lu",
        "cholesky",
    )


def product_of(solver: Any, vector: Array) -> Array:
    """The product with the operator that one of Firedrake's solvers has last used."""
    return multiply(solver.snes.ksp.getOperators()[0], vector)


class KrylovSolver:
    """Firedrake's solvers for the Jacobian and its transpose, in the place of factors.

    They have copies of the problem's functions, so that they stay where ``update`` found them.
    ``basis`` spans the null space, which has to be that of the transpose too.
    """

    def __init__(self, assembler: Assembler, basis: Array) -> None:
        self._problem = problem = assembler.problem
        self._basis, self._fields = basis, assembler.field_rows
        used = set(assembler.jacobian_form.coefficients()) & set(assembler.chain.variables)
        self._copies = {
            f: fd.Function(f.function_space()) for f in assembler.chain.variables if f in used
        }
        self._form = ufl.replace(assembler.jacobian_form, self._copies)
        self._load, self._solution = fd.Cofunction(problem.space.dual()), fd.Function(problem.space)
        self._solvers: dict[bool, Any] = {}

    def update(self) -> None:
        """Take the Jacobian at the point that the problem holds."""
        for function, copy in self._copies.items():
            set_local_values(copy, local_values(function))
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    @no_annotations
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for a vector or a block of columns."""
        if rhs.ndim == 2:
            return np.column_stack([self.solve(column, transpose) for column in rhs.T])
        if self._problem.comm.allreduce(int(not np.isfinite(rhs).all())):
            return np.full(len(rhs), np.nan)
        if transpose not in self._solvers:
            self._solvers[transpose] = self._solver(
                fd.adjoint(self._form) if transpose else self._form
            )
        solver = self._solvers[transpose]
        return checked_solution(
            self._problem.comm,
            self._fields,
            partial(self._run, solver),
            partial(product_of, solver),
            self._outside_null_space(rhs),
            np.sqrt(RELATIVE_RESIDUAL),  # which the solver measured after its preconditioner
        )

    def _run(self, solver: Any, rhs: Array) -> Array:
        set_local_values(self._load, rhs)
        self._solution.zero()
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            raise EvaluationError(f"The linear solver failed. {error}") from None
        return self._outside_null_space(local_values(self._solution))

    def _outside_null_space(self, vector: Array) -> Array:
        return vector - self._basis @ self._problem.comm.allreduce(vector @ self._basis)

    def _solver(self, form: ufl.Form) -> Any:
        problem = self._problem
        given = flatten_parameters(problem.solver_parameters)
        options = {name: value for name, value in given.items() if not name.startswith("snes_")}
        if options.get("ksp_type", "preonly") == "preonly":
            options["ksp_type"] = "fgmres"
        options["ksp_rtol"] = min(float(options.get("ksp_rtol", 1.0)), RELATIVE_RESIDUAL)
        options["ksp_atol"] = 0.0
        nullspace = problem.nullspace
        if nullspace is None and self._basis.shape[1]:
            vectors = [fd.Function(problem.space) for _ in self._basis.T]
            for vector, column in zip(vectors, self._basis.T, strict=True):
                set_local_values(vector, column)
            nullspace = fd.VectorSpaceBasis(vectors, comm=problem.comm)
        conditions = [condition.reconstruct(g=0) for condition in problem.bcs]
        linear = fd.LinearVariationalProblem(
            form, self._load, self._solution, conditions, constant_jacobian=True
        )
        return fd.LinearVariationalSolver(
            linear, solver_parameters=options, nullspace=nullspace, transpose_nullspace=nullspace
        )
