"""A steady PDE with controls and outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from firedrake_models.problem import checks
from firedrake_models.problem.controls import ControlField, symbol_of
from firedrake_models.problem.quadrature import with_firedrake_degrees, with_own_degrees
from firedrake_models.problem.rewriting import (
    Interpolant,
    as_integrals,
    dirichlet_data,
    lift_conditions,
    part_of,
    parts_of,
    without_interpolations,
)
from firedrake_models.problem.vectors import Array, local_values, set_local_values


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
        bcs: Dirichlet conditions, whose data may depend on the controls.
        nullspace: as in ``firedrake.solve``. Without it, constants and rigid motions are tried.
        solver_parameters: as in ``firedrake.solve``, for the linear solves.

    The attributes ``residual`` and ``outputs`` are the given forms in terms of ``unknown``, the
    functions of the ``controls``, and the ``interpolants``. The unknown is the state, less the
    Dirichlet data that depend on the controls. Each integral has a fixed quadrature degree, so that
    the derivative of a form is exactly the derivative of its assembled value.
    """

    @no_annotations
    def __init__(
        self,
        residual: ufl.Form,
        state: fd.Function,
        controls: Any,
        outputs: Mapping[str, ufl.Form],
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        nullspace: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        declared = list(controls) if isinstance(controls, list | tuple) else [controls]
        bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
        symbols = [symbol_of(control) for control in declared]
        views = parts_of([state, *symbols])

        def whole(form: Any) -> Any:
            form = as_integrals(form)
            is_expression = isinstance(form, ufl.Form | ufl.core.expr.Expr)
            used = {view: part for view, part in views.items() if checks.mentions(form, view)}
            return ufl.replace(form, used) if is_expression and used else form

        residual = whole(residual)
        checks.check_residual(residual, state)
        if isinstance(outputs, Mapping):
            outputs = {name: whole(form) for name, form in outputs.items()}
        checks.check_outputs(outputs)
        checks.check_controls(symbols, state)
        checks.check_conditions(bcs, state)
        checks.check_solver(nullspace, solver_parameters)
        data = [whole(dirichlet_data(condition)) for condition in bcs]
        if any(checks.mentions(expression, state) for expression in data):
            raise ValueError("Dirichlet data cannot depend on the state. Impose them weakly.")
        checks.check_views([residual, *outputs.values(), *data], [state, *symbols])
        checks.check_dependences([residual, *data], outputs, state, symbols)

        self.declared = residual, dict(outputs), list(zip(bcs, data, strict=True))
        self.nullspace, self.solver_parameters = nullspace, dict(solver_parameters or {})
        self.shared: dict[Any, Any] | None = None
        self.state = self.unknown = state
        self.space = state.function_space()
        self.mesh = self.space.mesh().unique()
        self.comm = self.mesh.comm
        self.controls: list[ControlField] = []
        self.control_count = 0
        for control in declared:
            self.controls.append(ControlField.of(control, self.mesh, self.control_count))
            self.control_count = self.controls[-1].indices.stop
        self._rewrite({s: field.function for s, field in zip(symbols, self.controls, strict=True)})

        first_guess = state.copy(deepcopy=True)
        for condition in self.bcs:
            condition.apply(first_guess)
        self.initial_state = local_values(first_guess)

    def _rewrite(self, fields: dict[Any, Any]) -> None:
        residual, outputs, conditions = self.declared
        bcs, data = ([pair[side] for pair in conditions] for side in (0, 1))
        self.bcs, self._lifts, self._boundary = tuple(bcs), list[Interpolant](), list[Any]()
        if any(checks.mentions(expression, symbol) for expression in data for symbol in fields):
            self.bcs, self._lifts, lift = lift_conditions(bcs, data, self.state, fields)
            self.unknown = self.state.copy(deepcopy=True)
            fields = fields | {self.state: self.unknown + lift}
            self._boundary = [new for old, new in zip(bcs, self.bcs, strict=True) if new is not old]
        changed = {symbol: field for symbol, field in fields.items() if symbol is not field}
        found: dict[Any, Interpolant] = {}

        def rewritten(form: ufl.Form, with_degrees: Any = with_firedrake_degrees) -> ufl.Form:
            form = without_interpolations(form, found, lambda part: ufl.replace(part, changed))
            return ufl.replace(with_degrees(form), changed)

        self.residual = rewritten(residual)
        if any(checks.mentions(node, self.state) for node in found):
            raise ValueError("A residual that interpolates the state needs TapedSimulator.")
        self.outputs = {name: rewritten(form) for name, form in outputs.items()}
        # What a checkpoint knows the problem by.
        self.identifying = [rewritten(f, with_own_degrees) for f in (residual, *outputs.values())]
        self.interpolants = [*self._lifts, *found.values()]

    @no_annotations
    def assign(self, state: Array, x: Array) -> None:
        """Put this rank's rows of the unknown, and the inputs ``x``, into the forms' functions."""
        set_local_values(self.unknown, state)
        for field in self.controls:
            set_local_values(field.function, field.basis @ x[field.indices])
        for interpolant in self.interpolants:
            interpolant.update()
        if self._lifts:
            set_local_values(self.state, state)
        for lift, condition in zip(self._lifts, self._boundary, strict=True):
            part = part_of(self.state, condition)
            part.dat.data[...] += lift.function.dat.data_ro.reshape(part.dat.data_ro.shape)

    @no_annotations
    def declared_residual(self, x: Array) -> Array:
        """This rank's rows of the user's own form, at the point that ``assign`` was last given."""
        numbers = {
            symbol_of(field.declared): fd.Constant(x[field.indices][0])
            for field in self.controls
            if symbol_of(field.declared) is not field.function
        }
        return local_values(fd.assemble(ufl.replace(self.declared[0], numbers)))

    def compiled(self, make: Callable[[SteadyProblem], Any]) -> Any:
        """``make(self)``. Whoever knows that the data will not change may set ``shared`` to an
        empty dictionary, and all models of the problem then get the first result."""
        if self.shared is None:
            return make(self)
        if make not in self.shared:
            self.shared[make] = make(self)
        return self.shared[make]

    def present_controls(self) -> Array:
        """The inputs that the declared controls hold."""
        return np.concatenate([field.present_values() for field in self.controls])

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Puts back what the user's functions hold now."""
        functions = [self.state, *(field.function for field in self.controls)]
        held = [local_values(function) for function in functions]
        try:
            yield
        finally:
            for function, values in zip(functions, held, strict=True):
                set_local_values(function, values)
