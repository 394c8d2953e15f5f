"""Iteration with the factors of a nearby Jacobian, for as long as that beats new factors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from firedrake_models.full.linear import norm
from firedrake_models.full.residuals import total
from firedrake_models.problem import Array

ANDERSON_DEPTH = 10
"""Differences that Anderson's acceleration keeps."""

RATE_WINDOW = 3
"""Steps over which the rate of contraction is averaged."""

SUPERLINEAR_CREDIT = 2.0
"""How much faster than its first steps an accelerated iteration is expected to go on."""


def iterate(
    comm: Any,
    correct: Callable[[Array], Array],
    start: Array,
    correction: Array,
    tolerance: float,
    budget: float,
) -> tuple[Array, bool]:
    """Drive ``correct(point)`` to zero, given ``correction = correct(start)``.

    This is ``point += correct(point)`` with Anderson's acceleration, which on a linear problem
    matches GMRES. It gives up once the observed rate needs more than ``budget`` further steps.

    Returns:
        The best point, and whether its correction was at most ``tolerance``.
    """
    point = best = start
    sizes = [norm(comm, correction)]
    changes: list[Array] = []
    moves: list[Array] = []
    while not sizes[-1] <= tolerance:
        if not math.isfinite(sizes[-1]) or not _is_promising(sizes, tolerance, budget):
            return best, False
        step = correction.copy(order="K")
        for weight, move in zip(_fit(comm, changes, correction), moves, strict=True):
            step -= weight * move
        point = point + step
        previous, correction = correction, correct(point)
        change = correction - previous
        changes = [*changes[1 - ANDERSON_DEPTH :], change]
        moves = [*moves[1 - ANDERSON_DEPTH :], step + change]
        sizes.append(norm(comm, correction))
        if sizes[-1] < min(sizes[:-1]):
            best = point
    return point + correction, True


def _is_promising(sizes: list[float], tolerance: float, budget: float) -> bool:
    steps = min(len(sizes) - 1, RATE_WINDOW)
    if steps == 0:
        return budget > 0
    gain_per_step = math.log(sizes[-1 - steps] / sizes[-1]) / steps
    if steps < RATE_WINDOW:
        gain_per_step *= SUPERLINEAR_CREDIT
    return tolerance > 0 and gain_per_step * budget >= math.log(sizes[-1] / tolerance)


def _fit(comm: Any, columns: list[Array], target: Array) -> Array:
    """The least-squares coefficients of ``target`` in the columns, the same on all ranks."""
    if not columns:
        return np.zeros(0)
    rows = np.array([values.ravel(order="F") for values in (*columns, target)])
    gram = total(comm, rows @ rows.T)
    scale = np.sqrt(np.diag(gram)[:-1]) + np.finfo(float).tiny ** 0.25
    scaled = gram[:-1, :-1] / np.outer(scale, scale)
    return np.linalg.lstsq(scaled, gram[:-1, -1] / scale, rcond=1e-12)[0] / scale
