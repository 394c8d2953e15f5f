"""Values and derivatives of a problem's forms at any state and controls."""

from __future__ import annotations

from itertools import combinations_with_replacement, pairwise
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from firedrake_models.full.linear import multiply
from firedrake_models.problem import Array, SteadyProblem, local_values, set_local_values


class AssembledForm:
    """A form with its assembler and its storage, both made on first use and then kept."""

    def __init__(self, form: ufl.Form, bcs: tuple[Any, ...] = ()) -> None:
        self.form = form
        self._bcs = bcs
        self._assembler: Any = None
        self._tensor: Any = None

    def assemble(self) -> Any:
        """A float, this rank's rows of a vector, or a PETSc matrix that the next call reuses."""
        rank = len(self.form.arguments())
        if self._assembler is None:
            options = {"mat_type": "aij", "bcs": self._bcs} if rank == 2 else {}
            self._assembler = get_assembler(self.form, **options)
        if rank == 0:
            return float(self._assembler.assemble())
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return local_values(self._tensor) if rank == 1 else self._tensor.petscmat

    def depends_on(self, *functions: fd.Function) -> bool:
        """Whether any of the functions appears in the form."""
        return not set(functions).isdisjoint(self.form.coefficients())


def _derivative(form: ufl.Form, *functions: fd.Function) -> AssembledForm | None:
    """The derivative with respect to each function in turn, or None where it is zero."""
    for function in functions:
        if function not in form.coefficients():
            return None
        form = expand_derivatives(fd.derivative(form, function))
    return None if form.empty() else AssembledForm(form)


class Assembler:
    """Evaluates the residual ``R``, the outputs and their derivatives at a given (state, x).

    Arrays over the state hold this rank's rows. Residuals and gradients are zero on Dirichlet
    rows, where the Jacobian has the identity's rows and columns. Every call is collective.
    """

    def __init__(self, problem: SteadyProblem) -> None:
        self.problem = problem
        state, residual = problem.state, problem.residual
        controls = [field.function for field in problem.controls]
        outputs = list(problem.outputs.values())

        self._residual = AssembledForm(residual)
        self._jacobian = AssembledForm(
            expand_derivatives(fd.derivative(residual, state)), problem.bcs
        )
        self._control_jacobians = [_derivative(residual, control) for control in controls]
        self._outputs = [AssembledForm(output) for output in outputs]
        self._gradients = [_derivative(output, state) for output in outputs]
        self._control_gradients = [
            [_derivative(output, control) for control in controls] for output in outputs
        ]

        self._weights = [fd.Constant(0.0) for _ in outputs]
        self._adjoint = fd.Function(problem.space)
        lagrangian = ufl.replace(residual, {residual.arguments()[0]: self._adjoint})
        for weight, output in zip(self._weights, outputs, strict=True):
            lagrangian += weight * output
        variables = [state, *controls]
        self._hessians = {
            (row, column): form
            for row, column in combinations_with_replacement(range(len(variables)), 2)
            if (form := _derivative(lagrangian, variables[row], variables[column]))
        }

        self.jacobian_depends_on_state = self._jacobian.depends_on(state)
        self.jacobian_depends_on_controls = self._jacobian.depends_on(*controls)
        self._has_constant_control_jacobian = not any(
            form.depends_on(state, *controls) for form in self._control_jacobians if form
        )
        # The rows of a constant dR/dx that are not zero, and their entries.
        self._constant_control_jacobian: tuple[Any, sparse.csr_array] | None = None
        self._jacobian_point: tuple[Array, Array] | None = None

        marker = fd.Function(problem.space).assign(1.0)
        for condition in problem.bcs:
            condition.zero(marker)
        self.free_rows = local_values(marker) != 0.0
        self._dirichlet_rows = np.flatnonzero(~self.free_rows)
        sizes = [local_values(part).size for part in marker.subfunctions]
        self.field_rows = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]

    def compile(self) -> None:
        """Compile every form and allocate its storage."""
        self.problem.assign(self.problem.initial_state, np.zeros(self.problem.control_count))
        for form in (
            self._residual,
            self._jacobian,
            *self._control_jacobians,
            *self._outputs,
            *self._gradients,
            *(form for forms in self._control_gradients for form in forms),
            *self._hessians.values(),
        ):
            if form:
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
        self.problem.assign(state, x)
        columns = [form.assemble() if form else np.zeros(len(state)) for form in self._gradients]
        return self._zero_dirichlet_rows(np.column_stack(columns))

    def output_control_gradients(self, state: Array, x: Array) -> Array:
        """The outputs' partial derivatives with respect to ``x``, of shape (p, n)."""
        self.problem.assign(state, x)
        gradients = np.zeros((len(self._outputs), len(x)))
        for gradient, forms in zip(gradients, self._control_gradients, strict=True):
            for field, form in zip(self.problem.controls, forms, strict=True):
                if form:
                    gradient[field.indices] = field.basis.T @ form.assemble()
        return self.problem.comm.allreduce(gradients)

    def control_action(self, state: Array, x: Array, directions: Array | None = None) -> Array:
        """``dR/dx @ directions``, of shape (rows, k); ``dR/dx`` itself without directions."""
        shape = (len(state), len(x) if directions is None else directions.shape[1])
        result = np.zeros(shape, order="F")
        if self._constant_control_jacobian is not None:
            rows, jacobian = self._constant_control_jacobian
            result[rows] = jacobian.toarray() if directions is None else jacobian @ directions
            return result
        self.problem.assign(state, x)
        for form, block in zip(
            self._control_jacobians, self._field_directions(directions), strict=True
        ):
            if form:
                result += multiply(form.assemble(), block)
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
        self.problem.assign(state, x)
        block = self._zero_dirichlet_rows(block.copy())
        result = np.zeros((block.shape[1], len(x)))
        for field, form in zip(self.problem.controls, self._control_jacobians, strict=True):
            if form:
                result[:, field.indices] = multiply(form.assemble(), block, True).T @ field.basis
        return self.problem.comm.allreduce(result)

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
        self.problem.assign(state, x)
        for constant, weight in zip(self._weights, weights, strict=True):
            constant.assign(weight)
        set_local_values(self._adjoint, np.zeros(len(state)) if adjoint is None else adjoint)
        blocks = [state_directions]
        if any(column > 0 for _, column in self._hessians):
            blocks += self._field_directions(control_directions)
        products = [np.zeros_like(block) for block in blocks]
        for (row, column), form in self._hessians.items():
            matrix = form.assemble()
            products[row] += multiply(matrix, blocks[column])
            if row != column:
                products[column] += multiply(matrix, blocks[row], transpose=True)
        control_part = np.zeros((len(x), state_directions.shape[1]))
        for field, product in zip(self.problem.controls, products[1:], strict=False):
            control_part[field.indices] = field.basis.T @ product
        return self._zero_dirichlet_rows(products[0]), self.problem.comm.allreduce(control_part)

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

    def _field_directions(self, directions: Array | None) -> list[Array]:
        """How each control field changes along the columns of ``directions``."""
        if directions is None:
            identity = sparse.eye_array(self.problem.control_count, format="csr")
            return [
                (field.basis @ identity[field.indices]).toarray(order="F")
                for field in self.problem.controls
            ]
        return [field.basis @ directions[field.indices] for field in self.problem.controls]

    def _zero_dirichlet_rows(self, values: Array) -> Array:
        values[self._dirichlet_rows] = 0.0
        return values
