"""A form that stands for all those on a tape that differ from it only in their functions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import ufl

from firedrake_models.full.forms import AssembledForm, derivative_of
from firedrake_models.problem import Array, local_values, set_local_values

Loads = list[tuple[float, Any]]
"""Cofunctions, each with its weight in a sum."""


def holding(kind: Any, space: Any, values: Array) -> Any:
    """A new ``Function`` or ``Cofunction`` with this rank's ``values``."""
    result = kind(space)
    set_local_values(result, values)
    return result


def is_plain_form(form: Any) -> bool:
    """Whether it is a sum of integrals and nothing else."""
    return type(form) is ufl.Form and not form.base_form_operators() and not form.empty()


def terms_of(form: Any) -> Any:
    """A sum's integrals as one form or None, and its ``Loads``; None if it has other terms."""
    is_sum = isinstance(form, ufl.FormSum)
    integrals, loads = None, []
    for weight, term in (
        zip(form.weights(), form.components(), strict=True) if is_sum else [(1, form)]
    ):
        if is_plain_form(term):
            term = term if weight == 1 else weight * term
            integrals = term if integrals is None else integrals + term
        elif isinstance(term, fd.Cofunction) and isinstance(weight, Real | ufl.classes.RealValue):
            loads.append((float(weight), term))
        else:
            return None
    return integrals, loads


def parts_of(block: Any) -> list[Any]:
    """The forms and expressions of a block."""
    parts = [getattr(block, name, None) for name in ("lhs", "rhs", "form", "expr")]
    parts = [
        p
        for part in parts
        for p in (part.components() if isinstance(part, ufl.FormSum) else [part])
    ]
    return [part for part in parts if isinstance(part, ufl.Form | ufl.core.expr.Expr)]


def constants_of(form: Any) -> list[Any]:
    """A form's or an expression's ``Constant``s, in the order of their making."""
    return sorted(ufl.algorithms.extract_type(form, fd.Constant), key=lambda found: found.count())


def coefficients_of(*forms: Any) -> list[Any]:
    """The functions of each form in turn. The 0 of a nonlinear equation has none."""
    return [f for form in forms if isinstance(form, ufl.BaseForm) for f in form.coefficients()]


def form_key(*forms: Any) -> tuple[Any, ...]:
    """Equal for forms that become the same when their functions are exchanged in order."""
    functions = coefficients_of(*forms)
    shapes = (_shape(form) if isinstance(form, ufl.BaseForm) else None for form in forms)
    return *shapes, *((functions.index(f), f.function_space()) for f in functions)


def _shape(form: Any) -> tuple[Any, ...]:
    integrals, loads = terms_of(form)
    shape = integrals and (
        integrals.signature(),
        *map(id, (*integrals.ufl_domains(), *constants_of(integrals))),
    )
    return shape, tuple(weight for weight, _ in loads)


class KeptForm:
    """``form`` with its ``own`` copy of each of ``functions``, which takes a block's values.

    If the tape ``moves`` a mesh, the mesh too is put where the block had it.
    """

    def __init__(self, form: ufl.Form, functions: Sequence[Any], moves: bool) -> None:
        self.own = {
            f: f.copy(deepcopy=True) if isinstance(f, fd.Function) else f.copy() for f in functions
        }
        self.form = ufl.replace(form, self.own)
        self._copies = [self.own[f] for f in functions]
        self._moves = moves
        self._slopes: dict[Any, AssembledForm | None] = {}

    def copy_of(self, other: Any) -> Any:
        """Another form or expression in the same functions. Anything else stays as it is."""
        is_symbolic = isinstance(other, ufl.Form | ufl.core.expr.Expr)
        return ufl.replace(other, self.own) if is_symbolic else other

    def copies_for(self, functions: Sequence[Any]) -> dict[Any, Any]:
        """The copy that stands for each of a block's functions."""
        return dict(zip(functions, self._copies, strict=True))

    def load(self, block: Any, functions: Sequence[Any]) -> dict[Any, Any]:
        """Takes the values of a block with these functions. Returns each one's copy."""
        own = self.copies_for(functions)
        for variable in block.get_dependencies():
            if isinstance(variable.output, fd.Function | fd.Cofunction) and variable.output in own:
                set_local_values(own[variable.output], local_values(variable.saved_output))
            elif self._moves and isinstance(variable.output, fd.MeshGeometry):
                _ = variable.saved_output  # which sets the coordinates
        return own

    def slope(self, functional: ufl.Form, by: Any) -> AssembledForm | None:
        """The derivative by a function or a mesh, of the one functional that this form has."""
        if by not in self._slopes:
            self._slopes[by] = _derivative(functional, by)
        return self._slopes[by]

    def gradients(
        self, functional: ufl.Form, own: Mapping[Any, Any], wanted: Sequence[Any], factor: float
    ) -> Iterator[tuple[Any, fd.Cofunction]]:
        """Each of the ``wanted`` functions and meshes, with ``factor`` times the slope in it."""
        for variable in wanted:
            if isinstance(given := variable.output, fd.MeshGeometry):
                by, space = given, given.coordinates.function_space()
            elif isinstance(given, fd.Function) and given in own:
                by, space = own[given], given.function_space()
            else:
                continue
            gradient = fd.Cofunction(space.dual())
            if slope := self.slope(functional, by):
                set_local_values(gradient, factor * slope.assemble())
            yield variable, gradient


def _derivative(functional: ufl.Form, by: Any) -> AssembledForm | None:
    if isinstance(by, fd.Function):
        return derivative_of(functional, by)
    direction = fd.TestFunction(by.coordinates.function_space())
    return AssembledForm(fd.derivative(functional, fd.SpatialCoordinate(by), direction))
