"""What a solve on a tape asks for: its equation, and the options of its solver."""

from __future__ import annotations

from enum import Enum
from typing import Any

import firedrake as fd
import ufl
from petsctools import flatten_parameters
from ufl.algorithms import expand_derivatives

from firedrake_models import internals
from firedrake_models.full.forms import has_real_part, switches_on
from firedrake_models.taped.forms import constants_of, is_plain_form, terms_of

SOLVES = (
    internals.SolveVarFormBlock,
    internals.ProjectBlock,
    internals.NonlinearVariationalSolveBlock,
)
FORWARD_ONLY = {"J", "Jp", "appctx"}
KEYWORDS = FORWARD_ONLY | {
    "solver_parameters",
    "options_prefix",
    "nullspace",
    "transpose_nullspace",
    "near_nullspace",
}


class Reading(Enum):
    """What a block is taken to have done.

    The tape holds the very dictionary of options that ``solve`` was given, which the user may have
    edited since. So a block that does not give its taped value is tried in the other ways.
    """

    STATED = None
    CONVERGED = "newtonls"
    ONE_STEP = "ksponly"


def is_plain_solve(block: Any) -> bool:
    """Whether a block solves plain forms, with no callback and no special adjoint."""
    if type(block) not in SOLVES or has_real_part(block.function_space):
        return False
    forward, backward = (
        {name: value for name, value in keywords.items() if value is not None}
        for keywords in (block.forward_kwargs, block.adj_kwargs)
    )
    sides = [block.lhs, block.rhs] if block.linear else [block.lhs]
    matrices = [getattr(block, "problem_J", None), forward.get("J"), forward.get("Jp")]
    return (
        all(terms_of(side) is not None for side in sides)
        and terms_of(block.lhs)[0] is not None
        and (block.linear or not isinstance(block.rhs, ufl.BaseForm))
        and all(matrix is None or is_plain_form(matrix) for matrix in matrices)
        and forward.keys() <= KEYWORDS
        and all(forward.get(name) is backward.get(name) for name in KEYWORDS - FORWARD_ONLY)
        and not (block.forward_args or block.adj_args or block.adj_cb or block.adj_bdy_cb)
        and not block.function_space.boundary_set
        and all(type(condition) is fd.DirichletBC for condition in block.bcs)
    )


def options_of(block: Any, reading: Reading) -> dict[str, Any]:
    """A block's PETSc options, flat, with those of its prefix and always with a ``snes_type``."""
    if reading is not Reading.STATED:
        return {"snes_type": reading.value}
    if type(block) is internals.NonlinearVariationalSolveBlock:
        return internals.solver_options(block)
    options = flatten_parameters(block.forward_kwargs.get("solver_parameters") or {})
    if (prefix := block.forward_kwargs.get("options_prefix")) is not None:
        prefix += "_" if prefix and not prefix.endswith("_") else ""
        options |= fd.PETSc.Options(prefix).getAll()
    usual = {"snes_type": "ksponly"} if block.linear else {"snes_type": "newtonls"}
    return usual | {"ksp_rtol": 1e-7 if block.linear else 1e-5} | options


def given_jacobian(block: Any) -> ufl.Form | None:
    """The matrix of a nonlinear statement, if it is not the residual's derivative."""
    given = getattr(block, "problem_J", None) or block.forward_kwargs.get("J")
    if given is None or block.linear:
        return None
    own = fd.derivative(terms_of(block.lhs)[0], block.func)
    if given.equals(own):
        return None
    facts = [
        (form.signature(), form.coefficients(), constants_of(form))
        for form in map(expand_derivatives, (given, own))
    ]
    return None if facts[0] == facts[1] else given


def is_affine(residual: ufl.Form, unknown: fd.Function) -> bool:
    """Whether one Newton step solves the equation."""
    jacobian = expand_derivatives(fd.derivative(residual, unknown))
    return unknown not in jacobian.coefficients() and not switches_on(residual, unknown)
