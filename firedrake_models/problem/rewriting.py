"""Brings a user's forms into the shape that the full model differentiates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags

from firedrake_models.internals import given_data
from firedrake_models.problem.checks import mentions
from firedrake_models.problem.vectors import Array, local_values, set_local_values

MASS_SOLVER = {
    "mat_type": "matfree",
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-15,
    "ksp_atol": 0.0,
}


@dataclass(eq=False)
class Interpolant:
    """A function that stands in the forms for an interpolated expression.

    Where ``mask`` is given, it is 1 in the rows that are interpolated and 0 in the others.
    """

    function: fd.Function
    expression: Any
    mask: Array | None = None
    _interpolator: Any = None

    def update(self) -> None:
        """Interpolates the expression's present value."""
        if self._interpolator is None:
            operator = fd.interpolate(self.expression, self.function.function_space())
            self._interpolator = fd.get_interpolator(operator)
        self._interpolator.assemble(tensor=self.function)
        if self.mask is not None:
            set_local_values(self.function, np.where(self.mask, local_values(self.function), 0.0))


def as_integrals(form: Any) -> Any:
    """``form`` with each ``Cofunction`` written as an integral of its Riesz representative."""
    if isinstance(form, fd.Cofunction):
        space = form.function_space().dual()
        test, density = fd.TestFunction(space), fd.Function(space)
        degree = 2 * int(np.max(space.ufl_element().embedded_superdegree)) + 2
        measure = fd.dx(space.mesh().unique(), degree=degree)
        mass = fd.inner(fd.TrialFunction(space), test) * measure
        fd.solve(mass == form, density, solver_parameters=MASS_SOLVER)
        return fd.inner(density, test) * measure
    if isinstance(form, ufl.Action) and isinstance(form.left(), fd.Cofunction):
        return ufl.action(as_integrals(form.left()), form.right())
    if not isinstance(form, ufl.FormSum):
        return form
    parts = [as_integrals(part) for part in form.components()]
    if not all(isinstance(part, ufl.Form) for part in parts):
        return form
    return ufl.Form(
        [
            integral.reconstruct(weight * integral.integrand())
            for weight, part in zip(form.weights(), parts, strict=True)
            for integral in part.integrals()
        ]
    )


def parts_of(functions: Sequence[Any]) -> dict[Any, Any]:
    """Each of the mixed functions' ``subfunctions``, as a part that UFL can differentiate."""
    mixed = [f for f in functions if isinstance(f, fd.Function) and len(f.function_space()) > 1]
    return {
        view: part for f in mixed for view, part in zip(f.subfunctions, fd.split(f), strict=True)
    }


def without_interpolations(
    form: ufl.Form, found: dict[Any, Interpolant], rewrite: Callable[[Any], Any]
) -> ufl.Form:
    """``form`` with a function for each symbolic interpolation, which is added to ``found``."""

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.Interpolate):
            if ufl.algorithms.extract_arguments(operands[0]):
                raise ValueError(
                    "The test function cannot be interpolated in a residual. Assemble a point "
                    "source to a Cofunction first, or use TapedSimulator."
                )
            if node not in found:
                found[node] = Interpolant(fd.Function(node.function_space()), rewrite(operands[0]))
            return found[node].function
        if isinstance(node, ufl.ExternalOperator):
            raise ValueError("An external operator needs TapedSimulator.")
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    if not form.base_form_operators():
        return form
    # A plain ``dx`` has taken the mesh of what is interpolated, where the target's is meant.
    integrals = []
    for integral in map_integrand_dags(visit, form).integrals():
        meshes = ufl.domain.extract_domains(integral.integrand())
        integrals.append(integral.reconstruct(domain=meshes[0]) if len(meshes) == 1 else integral)
    return ufl.Form(integrals)


def dirichlet_data(condition: fd.DirichletBC) -> Any:
    """What the user gave as a condition's data, as a UFL expression."""
    data = given_data(condition)
    return ufl.as_tensor(data) if isinstance(data, list | tuple | np.ndarray) else ufl.as_ufl(data)


def lift_conditions(
    conditions: Sequence[Any], data: Sequence[Any], state: fd.Function, fields: Mapping[Any, Any]
) -> tuple[tuple[Any, ...], list[Interpolant], Any]:
    """Makes the conditions homogeneous whose ``data`` hold a control, which is a key of ``fields``.

    Returns:
        The conditions, a function for each such condition's data, and their sum in the shape of
        the state, which is to be added to the unknown.
    """
    owners = fd.Function(state.function_space())
    for number, condition in enumerate(conditions, start=1):
        part_of(owners, condition).assign(number, subset=condition.node_set)
    fixed, lifts, total = list(conditions), [], np.zeros(state.ufl_shape, dtype=object)
    for index, (condition, expression) in enumerate(zip(conditions, data, strict=True)):
        if any(mentions(expression, symbol) for symbol in fields):
            function = fd.Function(condition.function_space().collapse())
            mask = local_values(function.assign(part_of(owners, condition))) == index + 1
            if expression.ufl_shape != function.ufl_shape:
                expression = ufl.as_tensor(np.full(function.ufl_shape, expression, dtype=object))
            lifts.append(Interpolant(function, ufl.replace(expression, dict(fields)), mask))
            fixed[index] = condition.reconstruct(g=ufl.zero(function.ufl_shape))
            first = _first_component(condition.function_space())
            for offset, place in enumerate(np.ndindex(function.ufl_shape)):
                total.flat[first + offset] += function[place] if place else function
    return tuple(fixed), lifts, ufl.as_tensor(total.tolist()) if total.ndim else total.item()


def indices_of(space: Any) -> tuple[int, ...]:
    """The arguments of ``sub`` that lead to a subspace."""
    if space.parent is None:
        return ()
    return *indices_of(space.parent), space.component if space.index is None else space.index


def part_of(function: Any, condition: fd.DirichletBC) -> Any:
    """The part of a function on which a condition acts."""
    for index in indices_of(condition.function_space()):
        function = function.sub(index)
    return function


def _first_component(space: Any) -> int:
    """Where a subspace's values begin among those of the whole space."""
    if space.component is not None:
        return _first_component(space.parent) + space.component
    if space.index is None:
        return 0
    return sum(space.parent[index].value_size for index in range(space.index))
