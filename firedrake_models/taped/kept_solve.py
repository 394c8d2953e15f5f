"""A variational solve on a tape and its adjoint, for all blocks that state the same equation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_models.internals import as_checkpoint
from firedrake_models.problem import Array, local_values, set_local_values
from firedrake_models.problem.rewriting import indices_of, part_of
from firedrake_models.taped.conditions import KeptConditions
from firedrake_models.taped.forms import KeptForm, coefficients_of, form_key, holding, terms_of
from firedrake_models.taped.solvers import DirectSolver, Equation, GivenSolver
from firedrake_models.taped.statement import Reading, given_jacobian, is_affine, options_of
from pyomo_tunable import EvaluationError

NEWTON_FACTORISATIONS = 2
"""One on the way to a solution, and one there for the adjoint."""


class KeptSolve:
    """Solves by our factors where the options allow it, and by the user's solver where those fail.

    The value that the solution's function had before is the first guess. A single Newton step that
    does not solve the equation depends on it, and is kept as the linear equation that it solves.
    """

    def __init__(self, block: Any, moves: bool, reading: Reading) -> None:
        space, options = block.function_space, options_of(block, reading)
        unknown, matrix = fd.Function(space), given_jacobian(block)
        residual, loads = terms_of(block.lhs)
        is_linear = block.linear or is_affine(residual, block.func)
        is_step = options["snes_type"] == "ksponly" and (matrix is not None or not is_linear)
        if block.linear:
            right, loads = terms_of(block.rhs)
            residual, loads = fd.action(residual, unknown), [(-w, load) for w, load in loads]
            residual = residual if right is None else residual - right
        elif is_step:
            step = matrix or fd.derivative(residual, block.func)
            step, matrix, is_linear = ufl.algorithms.expand_derivatives(step), None, True
            residual += fd.action(step, unknown) - fd.action(step, block.func)
        self._kept = kept = KeptForm(residual, self._functions(block), moves)
        self._guess = kept.own.get(block.func)
        self._unknown: Any = unknown if block.linear or is_step else self._guess
        self._loads = [(weight, kept.own[load]) for weight, load in loads]
        self._adjoint = fd.Function(space)
        self._weighted = ufl.replace(kept.form, {kept.form.arguments()[0]: self._adjoint})

        self._boundary = KeptConditions(block)
        conditions = self._boundary.conditions
        self._equation = Equation(kept.form, self._loads, self._unknown, conditions, is_linear)

        given = block.forward_kwargs
        keywords = {name: value for name, value in given.items() if name.endswith("nullspace")}
        keywords |= {"solver_parameters": options, "J": kept.copy_of(matrix)}
        keywords["Jp"] = kept.copy_of(given.get("Jp"))
        keywords["appctx"] = {
            name: kept.copy_of(value)
            for name, value in (given.get("appctx") or {}).items()
            if name != "state"
        }
        self._solvers: list[Any] = [GivenSolver(self._equation, keywords)]
        if DirectSolver.stands_for(options):
            self._solvers.insert(0, DirectSolver(self._equation, options, given.get("nullspace")))

    def factorisations(self, block: Any, varying: Collection[Any]) -> int:
        """How many the block is likely to need in a run, if these variables change."""
        if not self._equation.is_linear:
            return NEWTON_FACTORISATIONS
        used = set(map(id, self._equation.jacobian.coefficients()))
        own = self._kept.copies_for(self._functions(block))
        given = [v.output for v in block.get_dependencies() if v in varying]
        copies = (own.get(f) for f in given if isinstance(f, fd.Function))
        moves = any(isinstance(f, fd.MeshGeometry) for f in given)
        return moves or any(id(copy) in used for copy in copies)

    @classmethod
    def key(cls, block: Any, reading: Reading) -> tuple[Any, ...]:
        """Equal for blocks that can share a solver."""
        forms, given = cls._forms(block), block.forward_kwargs
        places = [(indices_of(each.function_space()), str(each.sub_domain)) for each in block.bcs]
        return (
            form_key(*forms),
            block.function_space,
            tuple(f is block.func for f in coefficients_of(*forms)),
            tuple(places),
            # Two equations of one shape would take turns in one solver, each with its own matrix.
            tuple(map(id, block.lhs.coefficients())),
            repr(options_of(block, reading)),
            tuple((name, id(value)) for name, value in given.items() if name.endswith("nullspace")),
        )

    def forward(self, block: Any) -> Any:
        """The block's output."""
        self._load(block)
        guess = self._boundary.values if self._guess is None else local_values(self._guess)

        def solve(solver: Any) -> None:
            set_local_values(self._unknown, guess)
            solver.solve()

        self._by_any_solver(solve)
        return as_checkpoint(self._unknown.copy(deepcopy=True))

    def left_by(self, block: Any, state: Array) -> Array:
        """What a state leaves of the block's equations, with the block's Dirichlet data."""
        self._load(block)
        return self._equation.left_by(self._with_data(state))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        """Each of the ``wanted`` dependencies, with its share of the gradient."""
        own, kept, seed = self._load(block), self._kept, local_values(seed)
        set_local_values(self._unknown, local_values(block.get_outputs()[0].saved_output))
        adjoint = self._by_any_solver(lambda solver: solver.adjoint(seed))
        set_local_values(self._adjoint, adjoint)
        data = [variable for variable in wanted if variable.output is not block.func]
        yield from kept.gradients(self._weighted, own, data, -1.0)
        for variable in data:
            if isinstance(variable.output, fd.Cofunction):
                weight = sum(w for w, load in self._loads if load is own.get(variable.output))
                yield variable, holding(fd.Function, block.function_space, -weight * adjoint)

        def slope(by: fd.Function) -> Array:
            form = kept.slope(self._weighted, by)
            return -form.assemble() if form else 0 * seed

        is_datum = self._guess is not None and self._guess is not self._unknown
        by_guess = slope(self._guess) if is_datum else 0 * seed
        for variable in wanted if is_datum else ():
            if variable.output is block.func:
                free = by_guess * self._equation.free_rows
                yield variable, holding(fd.Cofunction, block.function_space.dual(), free)
        controlled = {id(v.output): v for v in wanted if isinstance(v.output, fd.DirichletBC)}
        if not controlled:
            return
        left = seed + slope(self._unknown) + by_guess
        # Where conditions overlap the later one holds, and the earlier has no effect.
        for condition, rows in zip(block.bcs[::-1], self._boundary.rows[::-1], strict=True):
            if variable := controlled.pop(id(condition), None):
                part = part_of(holding(fd.Function, block.function_space, left), condition)
                yield variable, [condition.reconstruct(g=part)]
            left[rows] = 0.0

    @staticmethod
    def _forms(block: Any) -> list[Any]:
        given = block.forward_kwargs
        matrices = [getattr(block, "problem_J", None), given.get("J"), given.get("Jp")]
        return [block.lhs, block.rhs, *matrices]

    @classmethod
    def _functions(cls, block: Any) -> list[Any]:
        return coefficients_of(*cls._forms(block))

    def _load(self, block: Any) -> dict[Any, Any]:
        """Takes the block's values. The first guess gets the Dirichlet data, as in Firedrake."""
        own = self._kept.load(block, self._functions(block))
        self._boundary.load(block)
        if self._guess is not None and block.bcs:
            set_local_values(self._guess, self._with_data(local_values(self._guess)))
        return own

    def _with_data(self, state: Array) -> Array:
        return np.where(self._equation.free_rows, state, self._boundary.values)

    def _by_any_solver(self, action: Callable[[Any], Any]) -> Any:
        """Ours is dropped once the user's has succeeded in its place."""
        try:
            return action(self._solvers[0])
        except (EvaluationError, PETSc.Error):
            if len(self._solvers) == 1:
                raise
        result = action(self._solvers[1])
        del self._solvers[0]
        return result
