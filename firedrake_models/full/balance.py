"""Tests a steady solution against the user's own residual."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.residuals import field_norms, imbalance
from firedrake_models.problem import Array

ANOTHER_EQUATION = 1e-4
"""The share of their terms by which two forms of one equation cannot differ."""


class Balance:
    """Newton's method vouches for the rewritten equations, outside their null space.

    This tests the rest: the part along a null space, and once, what the rewriting has changed.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        self._is_compared = not assembler.problem.interpolants

    def check(self, state: Array, x: Array, tolerance: float, null_space: Array) -> None:
        """Warns of data that do not balance, and raises ``RuntimeError`` for another equation."""
        assembler, problem = self._assembler, self._assembler.problem
        comm, fields = problem.comm, assembler.field_rows
        residual = partial(assembler.residual, x=x)
        if problem.nullspace is None and null_space.shape[1]:
            whole, left = field_norms(comm, fields, residual(0 * state), residual(state))
            has_null_part = field_norms(comm, fields, np.abs(null_space).sum(axis=1))[0] > 0.5
            is_left = has_null_part & (left > np.sqrt(tolerance) * whole) & (whole > 0)
            if (
                is_left.any()
                and imbalance(comm, fields, residual, state)[is_left].max() > tolerance
            ):
                warnings.warn(
                    "The equations have a null space, and the data do not balance along it. That "
                    "part of the data is left out. Pass nullspace= if this is meant.",
                    stacklevel=1,
                )
        if not self._is_compared and x.any():
            gap = residual(state) - problem.declared_residual(x) * assembler.free_rows
            if imbalance(comm, fields, residual, state, gap).max() > ANOTHER_EQUATION:
                raise RuntimeError(
                    "The solution does not satisfy the residual as it was declared, so its "
                    "interpolations or Dirichlet controls were misread. Use TapedSimulator."
                )
            self._is_compared = True
