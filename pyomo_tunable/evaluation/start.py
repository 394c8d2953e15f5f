"""The point at which a solve starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, excess
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.problem import Problem

# Each pass settles one more level of bounding variables within others' terms.
MOST_NESTED = 10
# A linear constraint holds if it is violated by no more than this share of its terms.
HOLDS = 1e-9


def starting_point(problem: Problem, boxes: Sequence[BlackBox]) -> Array:
    """The start, within the bounds, with each linked variable at the value that defines it."""
    x = np.clip(problem.start, problem.lower, problem.upper)
    if not problem.links:
        return x
    variables, rows = np.array(problem.links).T
    is_equation = problem.constraint_lower[rows] == problem.constraint_upper[rows]
    if boxes and is_equation.any():
        x = _with_links_closed(problem, boxes, x, variables[is_equation], rows[is_equation])
    if not is_equation.all():
        x = _with_tight_bounds(problem, boxes, x, variables[~is_equation], rows[~is_equation])
    return x


def confine_runs(problem: Problem, boxes: Sequence[BlackBox], x: Array) -> None:
    """Tells each box the linear constraints on its inputs alone that hold at the start ``x``."""
    is_linear = problem.is_linear
    if not (boxes and is_linear.any()):
        return
    z = np.append(x, np.ones(sum(len(block.output_names) for block in problem.blocks)))
    values = problem.algebra.values(z)[1][is_linear]
    rows = sparse.csr_array(problem.algebra.derivatives(z)[1])[is_linear]
    lower, upper = problem.constraint_lower[is_linear], problem.constraint_upper[is_linear]
    holds = excess(values, lower, upper) <= HOLDS * (abs(rows) @ np.abs(z))
    for box in boxes:
        inputs, others = box.block.inputs, np.ones(z.size)
        others[inputs] = 0.0
        own = holds & (abs(rows) @ others == 0) & (abs(rows) @ (1 - others) > 0)
        if own.any() and np.unique(inputs).size == inputs.size:
            normals = rows[own][:, inputs].toarray()
            offsets = normals @ x[inputs] - values[own]
            box.domain.equation_numbers = np.flatnonzero(is_linear)[own & (lower == upper)].tolist()
            box.domain.confine(
                np.vstack([normals, np.eye(inputs.size)]),
                np.append(lower[own] + offsets, box.lower),
                np.append(upper[own] + offsets, box.upper),
            )


def mark_limits(problem: Problem, boxes: Sequence[BlackBox], x: Array) -> None:
    """Tells each box which of its outputs the model only compares with 0."""
    is_linear = problem.is_linear
    if not (boxes and is_linear.any()):
        return
    ends = np.cumsum([len(block.output_names) for block in problem.blocks])
    z = np.append(x, np.random.default_rng(0).uniform(1, 2, ends[-1]))
    gradient, jacobian = problem.algebra.derivatives(z)
    columns = sparse.csc_array(jacobian)[:, x.size :]
    is_alone = is_linear & (np.diff(sparse.csr_array(jacobian).indptr) == 1)
    is_limit = (np.diff(columns.indptr) == 1) & (gradient[x.size :] == 0)
    rows, factors = (
        part[columns.indptr[:-1][is_limit]] for part in (columns.indices, columns.data)
    )
    at_zero = problem.algebra.values(np.append(x, np.zeros(ends[-1])))[1][rows]
    lower, upper = problem.constraint_lower[rows], problem.constraint_upper[rows]
    side = 1.0 * (np.isinf(lower) & (at_zero <= upper)) - (np.isinf(upper) & (at_zero >= lower))
    sides = np.zeros(ends[-1])
    sides[is_limit] = side * np.sign(factors) * is_alone[rows]
    for block, own in zip(problem.blocks, np.split(sides, ends[:-1]), strict=True):
        for box in boxes:
            if box.block is block:
                box.domain.limit_sides = own


def _with_tight_bounds(
    problem: Problem, boxes: Sequence[BlackBox], x: Array, variables: Any, rows: Any
) -> Array:
    """Moves each bounding variable to the largest, or the smallest, of the terms that it bounds.

    One that depends on a block with a surrogate stays, as it is not worth a true run.
    """
    outputs = [
        np.full(box.shape[0], np.nan) if box.block.surrogate else box.value(x[box.block.inputs])
        for box in boxes
    ]
    sides = np.zeros(x.size)
    sides[variables] = np.where(np.isfinite(problem.constraint_upper[rows]), 1.0, -1.0)
    for _ in range(MOST_NESTED):
        residuals = problem.algebra.values(np.concatenate([x, *outputs]))[1][rows]
        gaps = np.full(x.size, np.nan)
        np.fmax.at(gaps, variables, sides[variables] * residuals)
        x, before = x + sides * np.where(np.isfinite(gaps), gaps, 0.0), x
        if np.array_equal(x, before):
            break
    return x


def _with_links_closed(
    problem: Problem, boxes: Sequence[BlackBox], x: Array, variables: Any, rows: Any
) -> Array:
    """Blocks are simulated upstream first, each at inputs that no longer change.

    So the first iterate finds the results in the cache. A loop of blocks is cut at its first block.
    """
    ends = x.size + np.cumsum([box.shape[0] for box in boxes])
    z = np.append(x, np.full(ends[-1] - x.size, np.nan))
    x, unknown = z[: x.size], np.isin(np.arange(x.size), variables)
    inputs = np.concatenate([box.block.inputs for box in boxes])
    firsts = np.cumsum([0] + [box.shape[1] for box in boxes[:-1]])
    waiting = np.array([box.block.value is not None for box in boxes])
    while True:
        residuals = problem.algebra.values(z)[1][rows]
        found = unknown[variables] & np.isfinite(residuals)
        x[variables[found]] += residuals[found]
        unknown[variables[found]] = False
        np.clip(x, problem.lower, problem.upper, out=x)
        if not unknown.any() or not waiting.any():
            return x.copy()
        ready = waiting & ~np.logical_or.reduceat(unknown[inputs], firsts)
        for number in np.flatnonzero(ready).tolist() or [int(waiting.argmax())]:
            box = boxes[number]
            z[ends[number] - box.shape[0] : ends[number]] = box.value(x[box.block.inputs])
            unknown[box.block.inputs] = waiting[number] = False
