"""Declaration of a steady PDE with controls and outputs, written in UFL."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from numpy.typing import NDArray
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Expansion:
    """A control field ``function = sum(x[i] * fields[i])`` whose coefficients are the controls.

    Each of ``fields`` is a UFL expression or a ``Function``, and is interpolated into the space
    of ``function``.
    """

    function: fd.Function
    fields: Sequence[Any]


@dataclass(frozen=True)
class ControlField:
    """The one form that every control takes: ``function = basis @ x[indices]``.

    ``basis`` holds the rows of the degrees of freedom that this rank owns.
    """

    function: fd.Function
    basis: sparse.csr_array
    indices: slice


class SteadyProblem:
    """The PDE ``residual(state, controls; test) = 0`` and the functionals of its solution.

    Args:
        residual: a UFL form that is linear in one test function on the state's space.
        state: the unknown, on a scalar, vector or mixed space. Its present value is the first
            guess for Newton's method.
        controls: one control or a list of them. A scalar ``Constant``, or a ``Function`` on the
            space ``"R"``, is one number. An ``Expansion`` has one number per field. Any other
            ``Function`` has one number per degree of freedom, in Firedrake's global order, which
            depends on the number of ranks.
        outputs: functionals of the state and the controls, by name.
        bcs: Dirichlet conditions, which may not depend on the controls.

    The attributes ``residual`` and ``outputs`` are the given forms with two changes. Each scalar
    control is replaced by a field with a constant value, so that all controls are
    ``ControlField``s. Each integral has a fixed quadrature degree, so that the derivative of a
    form is exactly the derivative of its assembled value.
    """

    def __init__(
        self,
        residual: ufl.Form,
        state: fd.Function,
        controls: Any,
        outputs: Mapping[str, ufl.Form],
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
    ) -> None:
        declared = list(controls) if isinstance(controls, list | tuple) else [controls]
        self.bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
        _check_residual(residual, state)
        _check_outputs(outputs)
        symbols = [item.function if isinstance(item, Expansion) else item for item in declared]
        _check_controls(symbols, state)
        _check_conditions(self.bcs, state, symbols)
        for index, symbol in enumerate(symbols):
            if not any(_mentions(form, symbol) for form in (residual, *outputs.values())):
                raise ValueError(f"Control {index} appears in neither the residual nor an output.")

        self.state = state
        self.space = state.function_space()
        self.mesh = self.space.mesh().unique()
        self.comm = self.mesh.comm
        self.controls: list[ControlField] = []
        self.control_count = 0
        for control in declared:
            function, basis = _as_field(control, self.mesh)
            first, self.control_count = self.control_count, self.control_count + basis.shape[1]
            self.controls.append(ControlField(function, basis, slice(first, self.control_count)))

        fields = {
            symbol: field.function
            for symbol, field in zip(symbols, self.controls, strict=True)
            if symbol is not field.function
        }
        self.residual = ufl.replace(_with_fixed_quadrature(residual), fields)
        self.outputs = {
            name: ufl.replace(_with_fixed_quadrature(form), fields)
            for name, form in outputs.items()
        }
        first_guess = state.copy(deepcopy=True)
        for condition in self.bcs:
            condition.apply(first_guess)
        self.initial_state = local_values(first_guess)

    def assign(self, state: Array, x: Array) -> None:
        """Put this rank's rows of a state, and the controls ``x``, into the forms' functions."""
        set_local_values(self.state, state)
        for field in self.controls:
            set_local_values(field.function, field.basis @ x[field.indices])


def local_values(function: fd.Function | fd.Cofunction) -> Array:
    """A copy of the degrees of freedom that this rank owns, in the order of PETSc's rows."""
    with function.dat.vec_ro as vector:
        return np.array(vector.array_r)


def set_local_values(function: fd.Function, values: Array) -> None:
    """The inverse of ``local_values``."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values


def _is_scalar(control: Any) -> bool:
    return isinstance(control, fd.Constant) or control.ufl_element().family() == "Real"


def _as_field(control: Any, mesh: Any) -> tuple[fd.Function, sparse.csr_array]:
    if isinstance(control, Expansion):
        return control.function, _interpolated_basis(control)
    if _is_scalar(control):
        # A continuous space, because its functions need no restriction on interior facets.
        function = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        return function, sparse.csr_array(np.ones((local_values(function).size, 1)))
    with control.dat.vec_ro as vector:
        first, last = vector.getOwnershipRange()
        return control, sparse.eye_array(last - first, vector.getSize(), k=first, format="csr")


def _interpolated_basis(expansion: Expansion) -> sparse.csr_array:
    if len(expansion.fields) == 0:
        raise ValueError("An Expansion needs at least one field.")
    if _is_scalar(expansion.function):
        raise ValueError("The function of an Expansion must be on a finite element space.")
    work = fd.Function(expansion.function.function_space())
    columns = []
    for index, field in enumerate(expansion.fields):
        shape = ufl.as_ufl(field).ufl_shape
        if shape != work.ufl_shape:
            raise ValueError(
                f"Field {index} of an Expansion has shape {shape}, "
                f"but its function has shape {work.ufl_shape}."
            )
        columns.append(sparse.csc_array(local_values(work.interpolate(field))[:, None]))
    return sparse.hstack(columns, format="csr")


def _with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        if "quadrature_degree" not in metadata and "quadrature_rule" not in metadata:
            degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
            metadata["quadrature_degree"] = int(np.max(degree))
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _mentions(expression: Any, symbol: Any) -> bool:
    if not isinstance(expression, ufl.Form | ufl.core.expr.Expr):
        return False
    return any(found is symbol for found in extract_type(expression, type(symbol)))


def _check_residual(residual: Any, state: Any) -> None:
    if not isinstance(state, fd.Function):
        raise TypeError(f"The state must be a Firedrake Function, not {type(state).__name__}.")
    if not isinstance(residual, ufl.Form):
        raise TypeError(
            f"The residual must be a UFL form such as F in F == 0, not {type(residual).__name__}."
        )
    arguments = residual.arguments()
    if len(arguments) != 1:
        raise ValueError(
            f"The residual has {len(arguments)} test and trial functions, but needs exactly one "
            "test function. Write the state itself in place of a trial function."
        )
    if arguments[0].function_space() != state.function_space():
        raise ValueError("The residual's test function is not on the state's function space.")
    if not _mentions(residual, state):
        raise ValueError(
            "The residual does not depend on the state. On a mixed space, take the state's "
            "parts with split(state), not from state.subfunctions."
        )
    if any(part.ufl_element().family() == "Real" for part in state.function_space()):
        raise ValueError('A state with a part on the space "R" cannot be factorised by MUMPS.')


def _check_outputs(outputs: Any) -> None:
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError("outputs must be a dictionary of at least one name and its UFL form.")
    for name, form in outputs.items():
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"Output {name!r} must be a UFL form such as u**2 * dx, not {type(form).__name__}."
            )
        if form.arguments():
            raise ValueError(f"Output {name!r} contains a test or trial function.")


def _check_controls(symbols: list[Any], state: fd.Function) -> None:
    if not symbols:
        raise ValueError("A problem needs at least one control.")
    for index, symbol in enumerate(symbols):
        if not isinstance(symbol, fd.Function | fd.Constant):
            raise TypeError(
                f"Control {index} must be a Constant, a Function or an Expansion of a Function, "
                f"not {type(symbol).__name__}."
            )
        if _is_scalar(symbol) and symbol.ufl_shape != ():
            raise ValueError(
                f"Control {index} is a constant of shape {symbol.ufl_shape}. "
                "Declare one scalar Constant for each entry."
            )
        if symbol is state:
            raise ValueError(f"Control {index} is the state itself.")
        if any(symbol is earlier for earlier in symbols[:index]):
            raise ValueError(f"Control {index} is listed twice.")


def _check_conditions(conditions: Sequence[Any], state: fd.Function, symbols: list[Any]) -> None:
    for index, condition in enumerate(conditions):
        if not isinstance(condition, fd.DirichletBC):
            raise TypeError(
                f"Boundary condition {index} must be a DirichletBC, not {type(condition).__name__}."
            )
        space = condition.function_space()
        while space.parent is not None:
            space = space.parent
        if space.topological != state.function_space().topological:
            raise ValueError(f"Boundary condition {index} is not on the state's function space.")
        if any(_mentions(condition._original_arg, symbol) for symbol in symbols):
            raise ValueError(
                f"Boundary condition {index} depends on a control. Impose it in the residual, "
                "by Nitsche's method or as a Robin condition."
            )
