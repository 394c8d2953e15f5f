"""Refuses a declaration that is wrong, or that hides a dependence from the forms."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from firedrake_models.internals import storage
from firedrake_models.problem.controls import is_scalar

HIDDEN = (
    "A Function that was computed beforehand, by assemble(interpolate(...)), Function.interpolate, "
    "project or assign, is fixed data to the forms. Write the expression or the symbolic "
    "interpolate(...) into the form, or use TapedSimulator."
)


def mentions(expression: Any, symbol: Any) -> bool:
    """Whether a function or a constant occurs in an expression or a form."""
    if not isinstance(expression, ufl.Form | ufl.core.expr.Expr):
        return False
    return any(found is symbol for found in extract_type(expression, type(symbol)))


def check_residual(residual: Any, state: Any) -> None:
    """Refuses a residual that is not a form with one test function on the state's space."""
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
    if not mentions(residual, state):
        raise ValueError(
            "The residual does not depend on the state. On a mixed space, take the state's "
            "parts with split(state), not from state.subfunctions."
        )


def check_outputs(outputs: Any) -> None:
    """Refuses outputs that are not functionals."""
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError("outputs must be a dictionary of at least one name and its UFL form.")
    for name, form in outputs.items():
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"Output {name!r} must be a UFL form such as u**2 * dx, not {type(form).__name__}."
            )
        if form.arguments():
            raise ValueError(f"Output {name!r} contains a test or trial function.")


def check_controls(symbols: list[Any], state: fd.Function) -> None:
    """Refuses what cannot be a control."""
    if not symbols:
        raise ValueError("A problem needs at least one control.")
    for index, symbol in enumerate(symbols):
        if not isinstance(symbol, fd.Function | fd.Constant):
            raise TypeError(
                f"Control {index} must be a Constant, a Function or an Expansion of a Function, "
                f"not {type(symbol).__name__}."
            )
        if is_scalar(symbol) and symbol.ufl_shape != ():
            raise ValueError(
                f"Control {index} is a constant of shape {symbol.ufl_shape}. "
                "Declare one scalar Constant for each entry."
            )
        if symbol is state:
            raise ValueError(f"Control {index} is the state itself.")
        if any(symbol is earlier for earlier in symbols[:index]):
            raise ValueError(f"Control {index} is listed twice.")


def check_conditions(conditions: Sequence[Any], state: fd.Function) -> None:
    """Refuses what is not a Dirichlet condition on the state's space."""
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


def check_dependences(
    equations: Sequence[Any], outputs: Mapping[str, ufl.Form], state: Any, symbols: Sequence[Any]
) -> None:
    """Objects where a link from the controls through the state to the outputs is missing.

    ``equations`` are the residual and the Dirichlet data.
    """
    reaches = [any(mentions(part, symbol) for part in equations) for symbol in symbols]
    for index, symbol in enumerate(symbols):
        if not (reaches[index] or any(mentions(form, symbol) for form in outputs.values())):
            raise ValueError(
                f"Control {index} appears in neither the residual nor an output. {HIDDEN}"
            )
    if not any(reaches):
        raise ValueError(f"No control reaches the residual or the Dirichlet data. {HIDDEN}")
    if not any(mentions(form, state) for form in outputs.values()):
        raise ValueError(f"No output depends on the state. {HIDDEN}")
    doubts = [
        f"Control {i} does not reach the residual." for i in np.flatnonzero(~np.array(reaches))
    ]
    for name, form in outputs.items():
        terms = [ufl.Form([integral]) for integral in form.integrals()]
        if any(
            term.coefficients() and not any(mentions(term, s) for s in (state, *symbols))
            for term in terms
        ):
            doubts.append(f"A term of output {name!r} depends on neither the state nor a control.")
    for doubt in doubts:
        warnings.warn(f"{doubt} {HIDDEN}", stacklevel=3)


def check_views(expressions: Sequence[Any], functions: Sequence[Any]) -> None:
    """Refuses a function that shares its memory with the state or a control, under another name."""
    owners = [function for function in functions if isinstance(function, fd.Function)]
    found = {f for part in expressions for f in extract_type(part, fd.Function)} - set(owners)
    for other in found:
        shares = any(
            np.shares_memory(mine, theirs)
            for owner in owners
            for mine in storage(owner)
            for theirs in storage(other)
        )
        if other.comm.allreduce(int(shares)):
            raise ValueError(
                f"Function {other.name()!r} is a view of the state or of a control, which the "
                "forms cannot differentiate. Take parts with split(f) and components with f[i]."
            )


def check_solver(nullspace: Any, parameters: Any) -> None:
    """Refuses what ``firedrake.solve`` would not take under these names."""
    if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
        raise TypeError(
            "nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis, "
            f"not {type(nullspace).__name__}."
        )
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"solver_parameters must be a dict, not {type(parameters).__name__}.")
