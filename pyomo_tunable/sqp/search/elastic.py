"""The elastic step, for a linearisation that is inconsistent or out of reach."""

import dataclasses
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.direction import Step
from pyomo_tunable.sqp.step.elastic_qp import solve_elastic, with_curvature, without_curvature
from pyomo_tunable.sqp.step.subproblem import Linearization

# An elastic step must gain this share of the feasibility that is within reach.
STEERING = 0.1
# Without raises, two in five infeasible variants of Hock and Schittkowski's problems are missed.
MAX_PENALTY_RAISES = 3
# The least curvature of an elastic model, relative to what would stop its step at the radius.
# Without it, such a variant of HS59 stalls.
FLAT_ELASTIC = 0.1


def elastic_step(
    linear: Linearization, hessian: Any, merit: Merit, radius: float
) -> tuple[Step, Merit] | None:
    """Minimises the merit function's own model, with the penalty raised until feasibility gains.

    The step must gain a share of what the same model would gain without the objective, as in Byrd,
    Nocedal and Waltz, "Steering exact penalty methods for nonlinear programming". Returns the step
    and the merit function that it descends.
    """
    size = linear.size

    def solve(hessian: Any, gradient: Array, merit: Merit, at: Linearization) -> Step | None:
        prices = linear.scale_duals(np.concatenate([np.zeros(size), merit.prices]))[size:]
        solution = solve_elastic(hessian, gradient, at, prices, radius)
        return None if solution is None else Step.of(solution, linear)

    def gain(step: Step | None) -> float:
        return 0.0 if step is None else max(merit.reduction(linear.point, step.direction), 0.0)

    attainable = gain(solve(without_curvature(hessian), np.zeros(size), merit, linear))
    convex = with_curvature(
        hessian, max(FLAT_ELASTIC * attainable / linear.unit / radius**2, 1e-10)
    )
    wanted = STEERING * gain(solve(convex, np.zeros(size), merit, linear))
    for raises in range(MAX_PENALTY_RAISES + 1):
        merit = dataclasses.replace(merit, penalty=merit.penalty * (10 if raises else 1))
        step = solve(convex, linear.gradient, merit, linear)
        descent = 0.0 if step is None else -merit.slope(linear.point, step.direction)
        if step is not None and min(gain(step), descent / merit.penalty) >= wanted:
            break
    if step is None:
        return None

    def resolve(change: Array) -> Step | None:
        return solve(convex, linear.gradient, merit, linear.shifted(change))

    return dataclasses.replace(step, attainable=attainable / radius, resolve=resolve), merit
