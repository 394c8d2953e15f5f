"""The chain rule from the unknown and the inputs to every function that the forms contain."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from firedrake_models.full.forms import AssembledForm
from firedrake_models.full.linear import multiply
from firedrake_models.problem import Array, SteadyProblem, set_local_values
from firedrake_models.problem.rewriting import Interpolant

Blocks = dict[Any, Array]
"""For some of the functions, columns of this rank's rows. The other functions' are zero."""


class Link:
    """The derivatives of an interpolant with respect to the ``variables`` in its expression."""

    def __init__(self, interpolant: Interpolant, variables: list[Any]) -> None:
        self.function = interpolant.function
        self._mask = 1.0 if interpolant.mask is None else interpolant.mask[:, None]
        expression = interpolant.expression
        self.slopes = self._matrices(expression, variables)
        self.is_linear = not any(slope.depends_on(*variables) for slope in self.slopes.values())
        self._moves: dict[Any, Any] = {}
        self._bends: dict[Any, AssembledForm] = {}
        if not self.is_linear:
            self._moves = {source: fd.Function(source.function_space()) for source in self.slopes}
            change = sum(ufl.derivative(expression, *pair) for pair in self._moves.items())
            self._bends = self._matrices(expand_derivatives(change), variables)

    def push(self, moves: Blocks, stamp: Hashable) -> None:
        """Adds the function's own moves."""
        for source, slope in self.slopes.items():
            if source in moves:
                matrix = slope.assemble(0 if self.is_linear else stamp)
                add(moves, self.function, self._mask * multiply(matrix, moves[source]))

    def pull(self, duals: Blocks, stamp: Hashable) -> None:
        """Passes the function's duals on to its sources."""
        for source, slope in self.slopes.items() if self.function in duals else ():
            matrix = slope.assemble(0 if self.is_linear else stamp)
            add(duals, source, multiply(matrix, self._mask * duals[self.function], True))

    def bend(self, dual: Array, moves: Blocks, products: Blocks) -> None:
        """Adds the Hessian of ``dual @ function``, times each of the ``moves``."""
        columns: dict[Any, list[Array]] = {source: [] for source in self._bends}
        for column in range(next(iter(moves.values())).shape[1] if self._bends else 0):
            for source, move in self._moves.items():
                set_local_values(move, moves[source][:, column] if source in moves else 0.0)
            for source, bend in self._bends.items():
                columns[source].append(multiply(bend.assemble(), self._mask * dual, True))
        for source, found in columns.items():
            add(products, source, np.hstack(found))

    def _matrices(self, expression: Any, variables: list[Any]) -> dict[Any, AssembledForm]:
        matrices = {}
        for source in (v for v in variables if v in extract_coefficients(expression)):
            trial = fd.TrialFunction(source.function_space())
            slope = expand_derivatives(ufl.derivative(expression, source, trial))
            if ufl.algorithms.extract_arguments(slope):
                matrices[source] = AssembledForm(
                    fd.interpolate(slope, self.function.function_space())
                )
        return matrices


class Chain:
    """Carries changes forwards and duals backwards, at the point that the problem holds.

    ``stamp`` tells that point from others.

    Attributes:
        variables: the unknown, the controls' functions, and the interpolants'.
        of_state: those among them that depend on the unknown.
    """

    def __init__(self, problem: SteadyProblem, stamp: Callable[[], Hashable]) -> None:
        self._problem, self._stamp = problem, stamp
        self.variables = [problem.unknown, *(field.function for field in problem.controls)]
        self.of_state = [problem.unknown]
        self.links = []
        for interpolant in problem.interpolants:
            self.links.append(link := Link(interpolant, self.variables))
            self.variables = [*self.variables, link.function]
            if not set(self.of_state).isdisjoint(link.slopes):
                self.of_state.append(link.function)
        self.is_linear = all(link.is_linear for link in self.links)

    def push(self, states: Array | None, directions: Array | None) -> Blocks:
        """How each variable moves with the unknown and the inputs; by default, each input."""
        problem, moves = self._problem, {}
        for field in problem.controls:
            if directions is None:
                identity = sparse.eye_array(problem.control_count, format="csr")
                moves[field.function] = (field.basis @ identity[field.indices]).toarray(order="F")
            else:
                moves[field.function] = field.basis @ directions[field.indices]
        if states is not None:
            moves[problem.unknown] = states
        for link in self.links:
            link.push(moves, self._stamp())
        return moves

    def pull(self, duals: Blocks) -> Blocks:
        """``duals`` with what the interpolants pass on."""
        duals = dict(duals)
        for link in reversed(self.links):
            link.pull(duals, self._stamp())
        return duals

    def by_inputs(self, duals: Blocks, columns: int) -> Array:
        """The derivatives with respect to the inputs, of shape (n, columns), of pulled duals."""
        result = np.zeros((self._problem.control_count, columns))
        for field in self._problem.controls:
            if field.function in duals:
                result[field.indices] = field.basis.T @ duals[field.function]
        return self._problem.comm.allreduce(result)


def add(blocks: Blocks, function: Any, block: Array) -> None:
    """Adds to a function's block, without changing the array that was there."""
    blocks[function] = blocks[function] + block if function in blocks else block
