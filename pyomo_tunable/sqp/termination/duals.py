"""Completes the multipliers of linear equations that no run has stepped across."""

import dataclasses

import numpy as np

from pyomo_tunable.arrays import EPSILON
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination.trials import NEARBY, Surroundings


def with_all_duals(around: Surroundings) -> Iterate:
    """The iterate with those multipliers by a difference if the model wants them, and else NaN."""
    iterate, linear = around.iterate, around.linear
    kept = sorted({row for box in around.truth.boxes for row in box.domain.equation_numbers})
    if not kept:
        return iterate
    rows, duals = linear.size + np.array(kept), iterate.duals.copy()
    duals[rows] = np.nan
    if around.truth.problem.wants_duals:
        accuracy = max(around.resolution / (around.variation or np.inf), 1e3 * EPSILON)
        length, projector = min(accuracy**0.5, NEARBY), Projector(around.held)
        steps = [projector.least_norm(length * np.eye(1, duals.size, row)[0]) for row in rows]
        for row, end in zip(rows, around.run(steps), strict=True):
            if end is not None and (
                change := (end.constraints - around.point.constraints)[row - linear.size]
            ):
                duals[row] = around.duals[row] + around.rise(end) / change
    return dataclasses.replace(iterate, duals=duals)
