"""Tells whether two values of a block's output agree."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_models.full.linear import norm
from firedrake_models.full.residuals import field_norms, rows_of_fields
from firedrake_models.problem import Array
from firedrake_models.taped.data import numbers_of
from firedrake_models.taped.kept_solve import KeptSolve
from pyomo_tunable import EvaluationError

SAME = 1e-6
"""The relative difference up to which two values of a block agree."""

SOLVER_ERROR = 1e-3
"""The same where a whole run, or a solve whose residual is not at hand, may have loose solvers."""

AS_WELL = 100.0
"""Two solutions are equally good if their residuals are within this factor."""

FAILURES = (EvaluationError, fd.ConvergenceError, PETSc.Error, ArithmeticError)


def output_of(block: Any, only_stored: bool = False) -> Array | None:
    """A block's one output on this rank; None if the tape has no numbers for it."""
    outputs = block.get_outputs()
    if len(outputs) != 1 or not isinstance(outputs[0].output, fd.Function | fd.Cofunction | float):
        return None
    is_lost = outputs[0].checkpoint is None and not isinstance(outputs[0].output, float)
    return None if only_stored and is_lost else numbers_of(outputs[0].saved_output)


def comm_of(block: Any) -> Any:
    """The ranks that hold a block's output."""
    return getattr(block.get_outputs()[0].output, "comm", fd.COMM_SELF)


def size_of(block: Any, values: Array) -> float:
    """The norm of some values of a block's output."""
    return norm(comm_of(block), values)


def distance_of(block: Any, found: Array | None, taped: Array, by_field: bool = True) -> float:
    """The largest relative difference of a field."""
    if found is None:
        return np.inf
    output, fields = block.get_outputs()[0].output, [slice(None)]
    if by_field and isinstance(output, fd.Function) and len(output.function_space()) > 1:
        fields = rows_of_fields(output.function_space())
    gaps, sizes = field_norms(comm_of(block), fields, found - taped, taped)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.where(gaps == 0, 0.0, gaps / sizes), nan=np.inf).max())


def solve_alike(kept: KeptSolve, block: Any, found: Array, taped: Array) -> bool:
    """Whether both solve the block's equations about as well, and have the same Dirichlet data."""
    ours, script, whole = (
        size_of(block, kept.left_by(block, state)) for state in (found, taped, 0 * taped)
    )
    floor = SAME / AS_WELL * whole
    return max(ours, script) <= min(AS_WELL * max(min(ours, script), floor), whole / 10)
