"""Solvers of one variational problem and its adjoint, which serve many runs of a tape."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl.algorithms import expand_derivatives

from firedrake_models.full.forms import AssembledForm, free_rows
from firedrake_models.full.linear import Factors, SparseFactors
from firedrake_models.problem import Array, local_values, set_local_values

# The options that leave a solver what it is by default: plain Newton steps with a factorisation.
DIRECT = {
    "snes_type": ("newtonls", "ksponly"),
    "snes_linesearch_type": ("basic", "none"),
    "mat_type": ("aij",),
    "ksp_type": ("preonly",),
    "pc_type": ("lu", "cholesky"),
    "pc_factor_mat_solver_type": ("mumps",),
}
TOLERANCES = {"snes_rtol": 1e-8, "snes_atol": 1e-50, "snes_stol": 1e-8, "snes_max_it": 50}
HARMLESS = ("ksp_rtol", "ksp_atol", "mat_mumps_icntl_14", "pc_factor_mat_mumps_icntl_14")

CONTRACTION = 0.02
"""A factorisation serves for another step if the last one left no more of the residual."""

FURTHER = 1e-4
"""Newton's last step ends far below the tolerance. Steps with old factors go this much further."""


SMALL = 40_000
"""Up to this many entries in a matrix, a call of MUMPS costs more than its arithmetic."""


class SmallFactors:
    """LU factors by SuperLU, on one rank."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def update(self) -> None:
        """Factorise the matrix's present values. Its rows, read as columns, are its transpose."""
        transposed = sparse.csc_array(self._matrix.getValuesCSR()[::-1], self._matrix.getSize())
        try:
            self._factors = splu(transposed, "MMD_AT_PLUS_A", 0.1)
        except RuntimeError as error:
            raise fd.ConvergenceError(f"The Jacobian has no factors: {error}.") from error

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """One forward and backward substitution."""
        return self._factors.solve(rhs, "N" if transpose else "T")


def _factors_of(matrix: Any, unknown: fd.Function) -> Factors:
    if unknown.comm.size == 1 and matrix.getInfo()["nz_used"] <= SMALL:
        return SmallFactors(matrix)
    return SparseFactors(matrix, unknown.function_space().mesh().unique().topological_dimension)


def _norms(comm: Any, *vectors: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.array([vector @ vector for vector in vectors])
    return np.sqrt(comm.allreduce(squares) if comm.size > 1 else squares)


class Equation:
    """``residual == 0``, for the ``unknown``. A linear one takes a single Newton step."""

    def __init__(
        self, residual: ufl.Form, unknown: fd.Function, conditions: Sequence[Any], is_linear: bool
    ) -> None:
        self.residual, self.unknown, self.conditions = residual, unknown, tuple(conditions)
        self.jacobian = expand_derivatives(fd.derivative(residual, unknown))
        self.is_linear = is_linear or unknown not in self.jacobian.coefficients()
        meshes = [mesh.coordinates for mesh in self.jacobian.ufl_domains()]
        self._functions = [*self.jacobian.coefficients(), *meshes]
        self._constants = list(ufl.algorithms.extract_type(self.jacobian, fd.Constant))
        self._data, self._version = np.zeros(0), 0

    def version(self) -> int:
        """A number that changes when the Jacobian does. The call is collective."""
        parts = [part.data_ro.ravel() for function in self._functions for part in function.dat]
        data = np.concatenate(parts + [constant.values() for constant in self._constants])
        if self.unknown.comm.allreduce(not np.array_equal(data, self._data)):
            self._data, self._version = data, self._version + 1
        return self._version


class DirectSolver:
    """Newton's method, whose factors serve the adjoint and all runs with the same matrix."""

    def __init__(self, equation: Equation, options: Mapping[str, Any]) -> None:
        self._equation = equation
        self._limits = {name: float(options.get(name, usual)) for name, usual in TOLERANCES.items()}
        self._residual = AssembledForm(equation.residual)
        self._jacobian = AssembledForm(equation.jacobian, equation.conditions)
        self._free = free_rows(equation.unknown.function_space(), equation.conditions)
        self._factors: Any = None
        self._version = 0

    def solve(self) -> None:
        """Replaces the unknown's first guess by the solution."""
        unknown, limits = self._equation.unknown, self._limits
        for condition in self._equation.conditions:
            condition.apply(unknown)
        state, residual = local_values(unknown), self._residual.assemble() * self._free
        (size,), is_fresh = _norms(unknown.comm, residual), True
        enough = max(limits["snes_rtol"] * size, limits["snes_atol"])
        steps = 0
        while steps < limits["snes_max_it"] and np.isfinite(size):
            steps += is_fresh
            step = (self._present_factors() if is_fresh else self._factors).solve(residual)
            state -= step
            set_local_values(unknown, state)
            if self._equation.is_linear:
                return
            residual = self._residual.assemble() * self._free
            before, (size, length, whole) = size, _norms(unknown.comm, residual, step, state)
            short = limits["snes_stol"] * whole * (1 if is_fresh else FURTHER)
            is_fresh = not size < CONTRACTION * before
            if size <= enough * (1 if is_fresh else FURTHER) or length <= short:
                return
        raise fd.ConvergenceError(f"Newton's method left a residual of {size:.1e}.")

    def adjoint(self, seed: Array) -> Array:
        """The solution with the transposed Jacobian at the unknown's present value."""
        return self._present_factors().solve(seed * self._free, transpose=True)

    def _present_factors(self) -> Factors:
        if (version := self._equation.version()) != self._version:
            self._version, matrix = 0, self._jacobian.assemble()
            self._factors = self._factors or _factors_of(matrix, self._equation.unknown)
            self._factors.update()
            self._version = version
        return self._factors


class GivenSolver:
    """Firedrake's solvers with the user's options. A matrix is assembled only when it changes."""

    def __init__(self, equation: Equation, keywords: Mapping[str, Any], is_linear: bool) -> None:
        self._equation, self._keywords = equation, dict(keywords)
        space = equation.unknown.function_space()
        self._seed, self._adjoint = fd.Cofunction(space.dual()), fd.Function(space)
        problem = fd.NonlinearVariationalProblem(
            equation.residual,
            equation.unknown,
            list(equation.conditions),
            equation.jacobian,
            is_linear=is_linear,
        )
        problem._constant_jacobian = equation.is_linear
        solver = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
        self._forward = solver(problem, **keywords)
        self._versions: dict[Any, int] = {}

    def solve(self) -> None:
        """Replaces the unknown's first guess by the solution."""
        self._run(self._forward)

    def adjoint(self, seed: Array) -> Array:
        """The solution with the transposed Jacobian at the unknown's present value."""
        set_local_values(self._seed, seed)
        set_local_values(self._adjoint, 0.0)
        self._run(self._backward)
        return local_values(self._adjoint)

    def _run(self, solver: Any) -> None:
        version = self._equation.version()
        solver._ctx._jacobian_assembled = self._versions.pop(solver, 0) == version
        solver.solve()
        self._versions[solver] = version

    @cached_property
    def _backward(self) -> Any:
        parameters = self._keywords.get("solver_parameters") or {}
        linear = {name: value for name, value in parameters.items() if not name.startswith("snes")}
        problem = fd.LinearVariationalProblem(
            fd.adjoint(self._equation.jacobian),
            self._seed,
            self._adjoint,
            [condition.reconstruct(g=0) for condition in self._equation.conditions],
            constant_jacobian=True,
        )
        return fd.LinearVariationalSolver(problem, **self._keywords | {"solver_parameters": linear})


def solver_for(
    residual: ufl.Form,
    unknown: fd.Function,
    conditions: Sequence[Any],
    is_linear: bool,
    keywords: Mapping[str, Any],
) -> DirectSolver | GivenSolver:
    """The solver of ``residual == 0`` that does what these keywords of ``solve`` ask for."""
    options = flatten_parameters(keywords.get("solver_parameters") or {})
    is_one_step = options.get("snes_type", "ksponly" if is_linear else "") == "ksponly"
    equation = Equation(residual, unknown, conditions, is_one_step)
    is_direct = all(
        name in TOLERANCES or name in HARMLESS or value in DIRECT.get(name, ())
        for name, value in options.items()
    )
    if is_direct and all(v is None for name, v in keywords.items() if name != "solver_parameters"):
        return DirectSolver(equation, options)
    return GivenSolver(equation, keywords, is_linear)
