"""A form that stands for all those on a tape that differ from it only in their functions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl

from firedrake_models.full.forms import AssembledForm, derivative_of
from firedrake_models.problem import local_values, set_local_values


def constants_of(form: ufl.Form) -> list[Any]:
    """A form's ``Constant``s, in the order of their making."""
    return sorted(ufl.algorithms.extract_type(form, fd.Constant), key=lambda found: found.count())


def coefficients_of(*forms: Any) -> list[Any]:
    """The functions of each form in turn. The 0 of a nonlinear equation has none."""
    return [f for form in forms if isinstance(form, ufl.Form) for f in form.coefficients()]


def form_key(*forms: Any) -> tuple[Any, ...]:
    """Equal for forms that become the same when their functions are exchanged in order."""
    functions = coefficients_of(*forms)
    shapes = (
        (form.signature(), *map(id, (*form.ufl_domains(), *constants_of(form))))
        for form in forms
        if isinstance(form, ufl.Form)
    )
    return *shapes, *((functions.index(f), f.function_space()) for f in functions)


class KeptForm:
    """``form`` with its ``own`` copy of each of ``functions``, which takes a block's values.

    If the tape ``moves`` a mesh, the mesh too is put where the block had it.
    """

    def __init__(self, form: ufl.Form, functions: Sequence[Any], moves: bool) -> None:
        self.own = {f: fd.Function(f.function_space()) for f in functions}
        self.form = ufl.replace(form, self.own)
        self._copies = [self.own[f] for f in functions]
        self._moves = moves
        self._slopes: dict[Any, AssembledForm | None] = {}

    def load(self, block: Any, functions: Sequence[Any]) -> dict[Any, Any]:
        """Takes the values of a block with these functions. Returns each one's copy."""
        own = dict(zip(functions, self._copies, strict=True))
        for variable in block.get_dependencies():
            if isinstance(variable.output, fd.Function) and variable.output in own:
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
