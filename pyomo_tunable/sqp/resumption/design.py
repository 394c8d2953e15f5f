"""Starts a solve from the runs that the user gave its blocks, such as a design of experiments."""

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.given_runs import take_in, usable_runs
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.start import starting_point
from pyomo_tunable.problem import Problem
from pyomo_tunable.record import Record

# A row counts as feasible up to this violation, since a table's numbers may have been rounded.
FEASIBLE = 1e-6


def first_path(model: Model) -> list[Array]:
    """The user's start, and then the point to go on from, if given runs spare the first probes.

    That is the best row, if the problem has one block and the row beats the start.
    """
    problem = model.problem
    start = np.clip(problem.start, problem.lower, problem.upper)
    best, spans = None, []
    for box in model.boxes:
        runs, inputs = usable_runs(box), box.block.inputs
        if len(model.boxes) == 1:
            runs.sort(key=lambda run: _rank(problem, _placed(start, inputs, run), run))
        else:
            runs.sort(key=lambda run: largest((run.x - start[inputs]) / box.sizes))
        is_taken = bool(runs) and take_in(box, runs)
        spans.append(is_taken and len(runs) > (box.lower < box.upper).sum())
        best = runs[0] if is_taken and len(model.boxes) == 1 else None
    start = goal = starting_point(problem, model.boxes)
    if best is not None:
        box = model.boxes[0]
        x, (value,) = _placed(start, box.block.inputs, best), box.values([start[box.block.inputs]])
        ours, theirs = _rank(problem, x, best), _rank(problem, start, value)
        if box.knows("value", best.x) and ours < theirs and (not ours[0] or ours[1] <= theirs[1]):
            goal = x
    return [start, goal] if spans and all(spans) else [goal]


def _placed(start: Array, inputs: NDArray[np.intp], run: Record) -> Array:
    x = start.copy()
    x[inputs] = run.x
    return x


def _rank(problem: Problem, x: Array, run: Record | Array | None) -> tuple[float, float]:
    """The violation and the objective at ``x``, where the only block has these outputs."""
    if run is None:
        return np.inf, np.inf
    outputs = run.arrays["result"] if isinstance(run, Record) else run
    objective, rows = problem.algebra.values(np.append(x, outputs))
    if not np.isfinite(np.append(rows, objective)).all():
        return np.inf, np.inf
    violation = largest(rows - np.clip(rows, problem.constraint_lower, problem.constraint_upper))
    return violation * (violation > FEASIBLE), objective
