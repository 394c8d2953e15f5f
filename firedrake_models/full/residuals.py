"""Tells whether equations hold, whatever the units of their fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_models.problem import Array, local_values
from pyomo_tunable import EvaluationError

MAX_RESOLVES = 8  # factors that gain two digits a pass have then reached round-off

STATE_NUDGE = 1e-4
"""The relative change of a state by which the size of an equation's terms is measured."""

SINGULAR = 0.1
"""A solution that leaves this share of every field's right-hand side solves nothing."""


def total(comm: Any, values: Any) -> Any:
    """The sum over all ranks. On one rank, mpi4py would still pickle the values."""
    return comm.allreduce(values) if comm.size > 1 else values


def rows_of_fields(space: Any) -> list[slice]:
    """This rank's rows of each part of a space."""
    sizes = [local_values(part).size for part in fd.Function(space).subfunctions]
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


def field_norms(comm: Any, fields: Sequence[slice], *vectors: Array) -> Array:
    """The norm of each distributed vector in each field, of shape (vectors, fields)."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.array([[v[rows] @ v[rows] for rows in fields] for v in vectors])
    return np.sqrt(total(comm, squares))


def signs_like(vector: Array) -> Array:
    """Fixed random signs. With them a row's terms add up in squares, and do not cancel."""
    return _signs(len(vector).bit_length())[: len(vector)]


@cache
def _signs(bits: int) -> Array:
    return np.random.default_rng(0).choice(np.array([-1, 1], dtype=np.int8), 2**bits)


def imbalance(
    comm: Any,
    fields: Sequence[slice],
    residual: Callable[[Array], Array],
    state: Array,
    left: Array | None = None,
) -> Array:
    """For each field, what is ``left`` of its equations as a share of the terms that cancel."""
    nudged, own = residual(state * (1 + STATE_NUDGE * signs_like(state))), residual(state)
    slope = (nudged - own) / STATE_NUDGE
    sizes, terms = field_norms(comm, fields, own if left is None else left, slope)
    return sizes / np.where(sizes > 0, np.maximum(terms, sizes), 1.0)


def checked_solution(
    comm: Any,
    fields: Sequence[slice],
    solve: Callable[[Array], Array],
    product: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
) -> Array:
    """``solve(rhs)``, refined until each field's residual is this share of its equations' terms.

    A block of columns is judged by their sum. What is not finite is passed on as it is.

    Raises:
        EvaluationError: if refinement does not get there.
    """
    solution, move = solve(rhs), None
    shares: Any = 1.0
    if rhs.ndim == 2:
        lengths = np.sqrt(comm.allreduce(np.einsum("ij,ij->j", rhs, rhs)))
        shares = signs_like(lengths) / np.where(lengths > 0, lengths, 1.0)
    wanted = np.dot(rhs, shares)
    for _ in range(MAX_RESOLVES):
        found = np.dot(solution, shares)
        defect = wanted - product(found)
        left, given, sizes = field_norms(comm, fields, defect, wanted, found)
        if not np.isfinite(given).all() or (left <= tolerance * given).all():
            return solution
        (terms,) = field_norms(comm, fields, product(found * signs_like(found)))
        holds = left <= tolerance * np.maximum(given, terms)
        if move is not None:  # a field that is only rounding error leaves its constraint unmet
            holds |= field_norms(comm, fields, np.dot(move, shares))[0] <= tolerance * sizes
        if holds.all() and (left < SINGULAR * given).any():
            return solution
        if not np.isfinite(left).all():
            break
        move = solve(defect if rhs.ndim == 1 else rhs - product(solution))
        solution = solution + move
    raise EvaluationError("A linear solve does not satisfy its equations: they may be singular.")
