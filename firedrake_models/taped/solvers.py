"""Solvers of one variational problem and its adjoint, which serve many runs of a tape."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_models import internals
from firedrake_models.full.continuation import SMALLEST_DAMPING
from firedrake_models.full.forms import AssembledForm, free_rows
from firedrake_models.full.iterative import product_of
from firedrake_models.full.linear import CheckedFactors, Factors
from firedrake_models.full.newton import FULL_STEPS, Newton
from firedrake_models.full.nullspace import BorderedFactors, given_basis
from firedrake_models.full.residuals import checked_solution, rows_of_fields
from firedrake_models.problem import Array, local_values, set_local_values
from firedrake_models.taped.forms import Loads, constants_of
from pyomo_tunable import EvaluationError

TAPED_FACTORS_COST = 7.0
"""That of a matrix and its factors, in residuals with their back-solves."""

CONVERGED = 1e-6
"""With a looser ``snes_rtol`` or ``snes_stol``, it matters where Firedrake's iteration stops."""

FURTHER = 1e-4
"""Firedrake's last step ends far below its tolerance. Steps with old factors go this much further,
or else their error would be noise in the outputs."""

ADJOINT_ERROR = 1e-5
"""The share of an equation's terms that the user's linear solver may leave in an adjoint."""

NULL_SPACES = ("nullspace", "transpose_nullspace")


class Equation:
    """``residual + loads == 0`` for the ``unknown``. If it ``is_linear``, one step solves it."""

    def __init__(
        self,
        residual: ufl.Form,
        loads: Loads,
        unknown: fd.Function,
        conditions: Sequence[Any],
        is_linear: bool,
    ) -> None:
        self.residual, self.loads, self.unknown = residual, loads, unknown
        self.conditions, self.is_linear = tuple(conditions), is_linear
        self.jacobian = expand_derivatives(fd.derivative(residual, unknown))
        self.free_rows = free_rows(unknown.function_space(), self.conditions)
        self.fields = rows_of_fields(unknown.function_space())
        self._integrals = AssembledForm(residual)
        meshes = [mesh.coordinates for mesh in self.jacobian.ufl_domains()]
        self._functions = [*self.jacobian.coefficients(), *meshes]
        self._constants = constants_of(self.jacobian)
        self._data, self._version = np.zeros(0), 0

    def left_by(self, state: Array) -> Array:
        """What a state leaves of the equations. The unknown takes its values."""
        set_local_values(self.unknown, state)
        loads = (weight * local_values(load) for weight, load in self.loads)
        return sum(loads, start=self._integrals.assemble()) * self.free_rows

    def version(self) -> int:
        """A number that changes when the Jacobian does. The call is collective."""
        parts = [part.data_ro.ravel() for function in self._functions for part in function.dat]
        data = np.concatenate(parts + [constant.values() for constant in self._constants])
        if self.unknown.comm.allreduce(not np.array_equal(data, self._data)):
            self._data, self._version = data, self._version + 1
        return self._version


class DirectSolver:
    """Newton's method, whose factors serve the adjoint and all runs with the same matrix."""

    def __init__(self, equation: Equation, options: Mapping[str, Any], nullspace: Any) -> None:
        self._equation, space = equation, equation.unknown.function_space()
        self._basis = None if nullspace is None else given_basis(nullspace, space)
        self._jacobian = AssembledForm(equation.jacobian, equation.conditions)
        self._factors: Any = None
        self._version = 0
        is_plain = options.get("snes_linesearch_type", "basic") in ("basic", "none")
        self._damping = FULL_STEPS if is_plain else SMALLEST_DAMPING
        wanted = min(float(options.get("snes_rtol", 1e-8)), 1e-8)
        self._tolerance = max(FURTHER * wanted, 100 * np.finfo(float).eps)
        self._newton = Newton(
            space.comm,
            equation.left_by,
            self._factorise,
            lambda rhs: self._factors.solve(rhs),
            TAPED_FACTORS_COST,
            equation.fields,
            max_steps=int(options.get("snes_max_it", 50)),
        )

    @staticmethod
    def stands_for(options: Mapping[str, Any]) -> bool:
        """Whether the options ask for Newton's method with a factorisation, and for its limit."""
        is_assembled = options.get("mat_type", "aij") in ("aij", "baij", "sbaij")
        return (
            options.get("pc_type", "lu" if is_assembled else "") in ("lu", "cholesky")
            and options.get("snes_type", "newtonls") in ("newtonls", "ksponly")
            and all(float(options.get(name, 0)) <= CONVERGED for name in ("snes_rtol", "snes_stol"))
        )

    def solve(self) -> None:
        """Replaces the unknown's first guess, which meets the conditions, by the solution."""
        equation = self._equation
        state = local_values(equation.unknown)
        if equation.is_linear:
            state -= self._present_factors().solve(equation.left_by(state))
        else:
            state = self._newton.solve(state, self._damping, self._tolerance)
        set_local_values(equation.unknown, state)

    def adjoint(self, seed: Array) -> Array:
        """The solution with the transposed Jacobian at the unknown's present value."""
        return self._present_factors().solve(seed * self._equation.free_rows, transpose=True)

    def _factorise(self, state: Array) -> None:
        set_local_values(self._equation.unknown, state)
        self._present_factors()

    def _present_factors(self) -> Factors:
        if (version := self._equation.version()) != self._version:
            self._version, matrix = 0, self._jacobian.assemble()
            if self._factors is None:
                make = partial(CheckedFactors, space=self._equation.unknown.function_space())
                basis = self._basis
                self._factors = (
                    make(matrix) if basis is None else BorderedFactors(matrix, basis, make)
                )
            self._factors.update()
            self._version = version
        return self._factors


class GivenSolver:
    """Firedrake's solvers with the user's options. A matrix is assembled only when it changes.

    ``keywords`` are those of ``solve``. Its ``J`` and ``Jp`` serve the way forwards.
    """

    def __init__(self, equation: Equation, keywords: Mapping[str, Any]) -> None:
        self._equation, self._keywords = equation, dict(keywords)
        self._matrices = {name: self._keywords.pop(name, None) for name in ("J", "Jp")}
        space = equation.unknown.function_space()
        self._seed, self._adjoint = fd.Cofunction(space.dual()), fd.Function(space)
        self._versions: dict[Any, int] = {}

    def solve(self) -> None:
        """Replaces the unknown's first guess by the solution."""
        self._run(self._forward)

    def adjoint(self, seed: Array) -> Array:
        """The solution with the transposed Jacobian at the unknown's present value."""
        equation, solver = self._equation, self._backward

        def solve(rhs: Array) -> Array:
            set_local_values(self._seed, rhs)
            set_local_values(self._adjoint, 0.0)
            self._run(solver)
            return local_values(self._adjoint)

        comm, seed = equation.unknown.comm, seed * equation.free_rows
        if (nullspace := self._keywords.get("nullspace")) is not None:
            basis = given_basis(nullspace, equation.unknown.function_space())
            seed = seed - basis @ comm.allreduce(seed @ basis)
        product = partial(product_of, solver)
        return checked_solution(comm, equation.fields, solve, product, seed, ADJOINT_ERROR)

    def _run(self, solver: Any) -> None:
        version = self._equation.version()
        if self._versions.pop(solver, 0) != version:
            internals.invalidate_jacobian(solver)
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            raise EvaluationError(f"The taped computation failed: {error}") from error
        self._versions[solver] = version

    @cached_property
    def _forward(self) -> Any:
        equation, given = self._equation, self._matrices
        problem = fd.NonlinearVariationalProblem(
            sum((weight * load for weight, load in equation.loads), start=equation.residual),
            equation.unknown,
            list(equation.conditions),
            given["J"] or equation.jacobian,
            given["Jp"],
        )
        if equation.is_linear and not any(given.values()):
            internals.hold_jacobian(problem)
        return fd.NonlinearVariationalSolver(problem, **self._with(self._keywords))

    @cached_property
    def _backward(self) -> Any:
        keywords, preconditioner = self._keywords, self._matrices["Jp"]
        options = {k: v for k, v in keywords["solver_parameters"].items() if k[:4] != "snes"}
        problem = fd.LinearVariationalProblem(
            fd.adjoint(self._equation.jacobian),
            self._seed,
            self._adjoint,
            [condition.reconstruct(g=0) for condition in self._equation.conditions],
            preconditioner and fd.adjoint(preconditioner),
            constant_jacobian=True,
        )
        # The seed's size is arbitrary.
        changed: dict[str, Any] = {"solver_parameters": options | {"ksp_atol": 0.0}}
        if all(keywords.get(name) is not None for name in NULL_SPACES):
            changed |= dict(zip(NULL_SPACES, map(keywords.get, NULL_SPACES[::-1]), strict=True))
        return fd.LinearVariationalSolver(problem, **self._with(keywords | changed))

    @staticmethod
    def _with(keywords: Mapping[str, Any]) -> dict[str, Any]:
        """A solver writes into its ``appctx``."""
        return {**keywords, "appctx": dict(keywords.get("appctx") or {})}
