"""Tells which of a tape's blocks are plain enough to be run without pyadjoint's help."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as kinds

from firedrake_models.full.forms import has_real_part

SOLVES = (kinds.SolveVarFormBlock, kinds.ProjectBlock, kinds.NonlinearVariationalSolveBlock)
KEYWORDS = {"solver_parameters", "nullspace", "transpose_nullspace", "near_nullspace"}


def is_plain_form(form: Any) -> bool:
    """Whether it is a sum of integrals and nothing else."""
    return type(form) is ufl.Form and not form.base_form_operators() and not form.empty()


def is_plain_solve(block: Any) -> bool:
    """Whether a block solves plain forms, with no callback and no special adjoint."""
    if type(block) not in SOLVES or has_real_part(block.function_space):
        return False
    keywords = {name: value for name, value in block.forward_kwargs.items() if value is not None}
    return (
        is_plain_form(block.lhs)
        and (is_plain_form(block.rhs) if block.linear else not isinstance(block.rhs, ufl.BaseForm))
        and keywords.keys() <= KEYWORDS
        and block.adj_kwargs == block.forward_kwargs
        and not (block.forward_args or block.adj_args or block.adj_cb or block.adj_bdy_cb)
        and not block.function_space.boundary_set
        and all(type(condition) is fd.DirichletBC for condition in block.bcs)
        and (
            not hasattr(block, "problem_J")
            or is_linear(block)
            or _has_own_jacobian(block.problem_J)
        )
    )


def is_sampling(form: Any) -> bool:
    """Whether an interpolation takes a function's values at the vertices of a point cloud."""
    (operand,), target = form.ufl_operands, form.argument_slots()[0]
    return (
        isinstance(operand, fd.Function)
        and isinstance(target, ufl.Coargument)
        and len(operand.function_space()) == 1
        and not has_real_part(operand.function_space())
        and getattr(form.function_space().mesh(), "_parent_mesh", None)
        is operand.function_space().mesh()
        and form.options.subset is None
    )


def is_linear(block: Any) -> bool:
    """Whether a solve was declared as linear."""
    solvers = getattr(block, "_ad_solvers", None)
    return bool(block.linear or (solvers and solvers["forward_nlvs"]._problem.is_linear))


def _has_own_jacobian(jacobian: Any) -> bool:
    """Whether a solver's Jacobian is the residual's derivative, and not a user's approximation."""
    integrands = (integral.integrand() for integral in jacobian.integrals())
    return all(isinstance(integrand, ufl.classes.CoefficientDerivative) for integrand in integrands)


def is_copy(block: Any) -> bool:
    """Whether an assignment takes a function of the same space."""
    ends = [variable.output for variable in (*block.get_dependencies(), *block.get_outputs())]
    return (
        block.expr is None
        and all(isinstance(end, fd.Function) for end in ends)
        and len({end.function_space() for end in ends}) == 1
        and not has_real_part(ends[0].function_space())
    )
