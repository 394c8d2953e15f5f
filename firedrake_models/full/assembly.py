"""Values and derivatives of a problem's forms at any state and controls."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from firedrake_models.full.chain import Blocks, Chain, add
from firedrake_models.full.forms import AssembledForm, derivative_of, free_rows, switches_on
from firedrake_models.full.linear import multiply
from firedrake_models.full.residuals import rows_of_fields
from firedrake_models.problem import Array, SteadyProblem, set_local_values

FEW_COLUMNS = 4
"""Up to this many products with the transposed Jacobian cost less as forms than its matrix does."""


class Assembler:
    """Evaluates the residual ``R``, the outputs and their derivatives at a given (state, x).

    Arrays over the state hold this rank's rows. Residuals and gradients are zero on Dirichlet
    rows, where the Jacobian has the identity's rows and columns. Every call is collective.
    """

    def __init__(self, problem: SteadyProblem) -> None:
        self.problem = problem
        self.chain = chain = Chain(problem, lambda: self._point.stamp)
        self._point, self._multipliers = _Latest(problem.comm), _Latest(problem.comm)
        state, residual, outputs = problem.unknown, problem.residual, problem.outputs.values()

        def derivatives(form: ufl.Form, variables: Iterable[Any]) -> dict[Any, AssembledForm]:
            return {v: found for v in variables if (found := derivative_of(form, v))}

        self._residual = AssembledForm(residual)
        self.jacobian_form = expand_derivatives(fd.derivative(residual, state))
        self._jacobian = AssembledForm(self.jacobian_form, problem.bcs)
        self._control_jacobians = derivatives(residual, chain.variables[1:])
        self._outputs = [AssembledForm(output) for output in outputs]
        self._gradients = [derivatives(output, chain.variables) for output in outputs]

        self._weights = [fd.Constant(0.0) for _ in outputs]
        self._adjoint = fd.Function(problem.space)
        lagrangian = ufl.replace(residual, {residual.arguments()[0]: self._adjoint})
        self._transposed = derivative_of(lagrangian, state)
        for weight, output in zip(self._weights, outputs, strict=True):
            lagrangian += weight * output
        self._hessians = {
            pair: form
            for pair in combinations_with_replacement(chain.variables, 2)
            if (form := derivative_of(lagrangian, *pair))
        }
        interpolants = [] if chain.is_linear else [link.function for link in chain.links]
        self._interpolant_slopes = derivatives(lagrangian, interpolants)

        self.jacobian_depends_on_state = self._jacobian.depends_on(state)
        self.jacobian_depends_on_controls = self._jacobian.depends_on(*chain.variables[1:])
        self.has_switch = switches_on(residual, state)
        self.is_linear = not (
            self.jacobian_depends_on_state or self.jacobian_depends_on_controls or self.has_switch
        )
        self._has_constant_control_jacobian = chain.is_linear and not any(
            form.depends_on(*chain.variables) for form in self._control_jacobians.values()
        )
        # The rows of a constant dR/dx that are not zero, and their entries.
        self._constant_control_jacobian: tuple[Any, sparse.csr_array] | None = None
        self._jacobian_point: tuple[Array, Array] | None = None

        self.free_rows = free_rows(problem.space, problem.bcs)
        self._dirichlet_rows = np.flatnonzero(~self.free_rows)
        self.field_rows = rows_of_fields(problem.space)

    def forms(self) -> list[AssembledForm]:
        """Every form, in the order in which a solve first needs them."""
        links = [link.slopes for link in self.chain.links]
        groups: list[Any] = [self._control_jacobians, self._hessians, *self._gradients, *links]
        forms = [self._residual, *self._outputs, self._jacobian]
        forms += [form for group in groups for form in group.values()]
        return forms if self._transposed is None else [*forms, self._transposed]

    def compile(self, hessians: bool = True) -> None:
        """Compile every form, or all but the ``hessians``, and allocate its storage."""
        self._assign(self.problem.initial_state, np.zeros(self.problem.control_count))
        for form in self.forms():
            if not form.is_compiled and (hessians or form not in self._hessians.values()):
                form.assemble()
        self._jacobian_point = None

    def residual(self, state: Array, x: Array) -> Array:
        """``R``, of shape (rows,)."""
        self.problem.assign(state, x)
        return self._zero_dirichlet_rows(self._residual.assemble())

    def state_jacobian(self, state: Array, x: Array) -> PETSc.Mat:
        """``dR/dstate``, in one matrix that the next call overwrites."""
        if not self.is_same_jacobian(self._jacobian_point, (state, x)):
            self.problem.assign(state, x)
            self._jacobian_matrix = self._jacobian.assemble()
            self._jacobian_point = (state.copy(), x.copy())
        return self._jacobian_matrix

    def transpose_action(self, state: Array, x: Array, block: Array) -> Array:
        """``dR/dstate.T @ block``, for columns that are zero on the Dirichlet rows."""
        is_at_hand = self.is_same_jacobian(self._jacobian_point, (state, x))
        if is_at_hand or block.shape[1] > FEW_COLUMNS or self._transposed is None:
            return multiply(self.state_jacobian(state, x), block, transpose=True)
        self.problem.assign(state, x)
        self._multipliers.forget()
        result = np.empty(block.shape, order="F")
        for column in range(block.shape[1]):
            set_local_values(self._adjoint, block[:, column])
            result[:, column] = self._transposed.assemble()
        return self._zero_dirichlet_rows(result)

    def is_same_jacobian(
        self, first: tuple[Array, Array] | None, second: tuple[Array, Array]
    ) -> bool:
        """Whether ``dR/dstate`` is the same at two pairs (state, x)."""
        if first is None:
            return False
        moved = self.jacobian_depends_on_state and not np.array_equal(first[0], second[0])
        moved |= self.jacobian_depends_on_controls and not np.array_equal(first[1], second[1])
        return not self.problem.comm.allreduce(int(moved))

    def outputs(self, state: Array, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        self.problem.assign(state, x)
        return np.array([form.assemble() for form in self._outputs])

    def output_gradients(self, state: Array, x: Array) -> Array:
        """The outputs' partial derivatives with respect to the state, of shape (rows, p)."""
        self._assign(state, x)
        duals = self._output_duals(self.chain.of_state)
        return self._state_part(duals, len(self._outputs))

    def output_control_gradients(self, state: Array, x: Array) -> Array:
        """The outputs' partial derivatives with respect to ``x``, of shape (p, n)."""
        self._assign(state, x)
        duals = self._output_duals(self.chain.variables[1:])
        return self.chain.by_inputs(duals, len(self._outputs)).T

    def control_action(self, state: Array, x: Array, directions: Array | None = None) -> Array:
        """``dR/dx @ directions``, of shape (rows, k); ``dR/dx`` itself without directions."""
        shape = (len(state), len(x) if directions is None else directions.shape[1])
        result = np.zeros(shape, order="F")
        if self._constant_control_jacobian is not None:
            rows, jacobian = self._constant_control_jacobian
            result[rows] = jacobian.toarray() if directions is None else jacobian @ directions
            return result
        self._assign(state, x)
        moves = self.chain.push(None, directions)
        for variable, form in self._control_jacobians.items():
            if variable in moves:
                result += multiply(self._matrix(form), moves[variable])
        self._zero_dirichlet_rows(result)
        if directions is None and self._has_constant_control_jacobian:
            rows = np.flatnonzero(result.any(axis=1))
            self._constant_control_jacobian = rows, sparse.csr_array(result[rows])
        return result

    def control_transpose_action(self, state: Array, x: Array, block: Array) -> Array:
        """``block.T @ dR/dx``, of shape (k, n)."""
        if self._constant_control_jacobian is not None:
            rows, jacobian = self._constant_control_jacobian
            return self.problem.comm.allreduce(block[rows].T @ jacobian)
        self._assign(state, x)
        block = self._zero_dirichlet_rows(block.copy())
        duals = {
            variable: multiply(self._matrix(form), block, transpose=True)
            for variable, form in self._control_jacobians.items()
        }
        return self.chain.by_inputs(self.chain.pull(duals), block.shape[1]).T

    @no_annotations
    def curvature_action(
        self,
        state: Array,
        x: Array,
        weights: Array,
        adjoint: Array | None,
        state_directions: Array,
        control_directions: Array | None = None,
    ) -> tuple[Array, Array]:
        """The Hessian of ``weights @ outputs + adjoint @ R`` times k directions.

        Direction j moves the state by ``state_directions[:, j]`` and the controls by
        ``control_directions[:, j]``, which is the j-th unit vector by default.

        Returns:
            The products' state parts, of shape (rows, k), and control parts, of shape (n, k).
        """
        self._assign(state, x)
        adjoint = np.zeros(len(state)) if adjoint is None else adjoint
        if self._multipliers.take(weights, adjoint):
            for constant, weight in zip(self._weights, weights, strict=True):
                constant.assign(weight)
            set_local_values(self._adjoint, adjoint)
        chain, columns = self.chain, state_directions.shape[1]
        moves = {self.problem.unknown: state_directions}
        if any(second is not self.problem.unknown for _, second in self._hessians) or chain.links:
            moves = chain.push(state_directions, control_directions)
        products: Blocks = {}
        for (first, second), form in self._hessians.items():
            matrix = self._matrix(form, self._multipliers.stamp)
            if second in moves:
                add(products, first, multiply(matrix, moves[second]))
            if first is not second and first in moves:
                add(products, second, multiply(matrix, moves[first], transpose=True))
        slopes = {v: form.assemble()[:, None] for v, form in self._interpolant_slopes.items()}
        slopes = chain.pull(slopes)
        for link in chain.links:
            if link.function in slopes:
                link.bend(slopes[link.function], moves, products)
        products = chain.pull(products)
        return self._state_part(products, columns), chain.by_inputs(products, columns)

    def curvature(
        self,
        state: Array,
        x: Array,
        weights: Array,
        adjoint: Array | None,
        state_directions: Array,
        control_directions: Array | None = None,
    ) -> Array:
        """The Hessian of ``curvature_action`` between all pairs of directions, of shape (k, k)."""
        state_part, result = self.curvature_action(
            state, x, weights, adjoint, state_directions, control_directions
        )
        if control_directions is not None:
            result = control_directions.T @ result
        result = result + self.problem.comm.allreduce(state_directions.T @ state_part)
        return (result + result.T) / 2

    def _assign(self, state: Array, x: Array) -> None:
        self.problem.assign(state, x)
        self._point.take(state, x)

    def _matrix(self, form: AssembledForm, *stamps: Hashable) -> PETSc.Mat:
        """A matrix that is assembled again only when what it depends on has changed."""
        return form.assemble(
            (form.depends_on(*self.chain.variables) and self._point.stamp, *stamps)
        )

    def _output_duals(self, variables: list[Any]) -> Blocks:
        duals: Blocks = {}
        for variable in variables:
            columns = {
                i: f[variable].assemble() for i, f in enumerate(self._gradients) if variable in f
            }
            for output, column in columns.items():
                duals.setdefault(variable, np.zeros((len(column), len(self._outputs))))
                duals[variable][:, output] = column
        return self.chain.pull(duals)

    def _state_part(self, duals: Blocks, columns: int) -> Array:
        nothing = np.zeros((len(self.free_rows), columns))
        return self._zero_dirichlet_rows(duals.get(self.problem.unknown, nothing))

    def _zero_dirichlet_rows(self, values: Array) -> Array:
        values[self._dirichlet_rows] = 0.0
        return values


class _Latest:
    """The last of a series of arrays, with a ``stamp`` that grows when they change on any rank."""

    def __init__(self, comm: Any) -> None:
        self.stamp = 0
        self._comm = comm
        self._arrays: list[Array] = []

    def forget(self) -> None:
        """Makes the next arrays count as new."""
        self._arrays = []

    def take(self, *arrays: Array) -> bool:
        """Takes in the next arrays, and tells whether they are new."""
        is_same = bool(self._arrays) and all(map(np.array_equal, arrays, self._arrays))
        if not self._comm.allreduce(int(not is_same)):
            return False
        self._arrays, self.stamp = [np.array(array) for array in arrays], self.stamp + 1
        return True
