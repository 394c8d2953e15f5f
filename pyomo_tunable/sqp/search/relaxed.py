"""The step for an inconsistent linearisation, when the Hessian is known only by its products."""

import copy
import dataclasses

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import largest
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.direction import Step
from pyomo_tunable.sqp.step.matrix_free import solve_projected_cg
from pyomo_tunable.sqp.step.projection import Polyhedron
from pyomo_tunable.sqp.step.subproblem import Linearization

# The share of the feasibility within reach that a step has to gain. The rest leaves it some room.
SHARE = 0.8
# By this factor a violation outweighs the step's length, when only feasibility is sought.
PRIORITY = 1e4


def relaxed_step(
    linear: Linearization, hessian: LinearOperator, merit: Merit, radius: float
) -> tuple[Step, Merit] | None:
    """Asks of each constraint only what the best step for feasibility within ``radius`` attains.

    That is the subproblem of Burke and Han, "A robust sequential quadratic programming method".
    Returns the step and the merit function that it descends.
    """
    size, point = linear.size, linear.point
    box = np.concatenate([np.full(size, radius), np.full(merit.weights.size, np.inf)])
    relaxed = copy.copy(linear)
    relaxed.lower, relaxed.upper = np.maximum(linear.lower, -box), np.minimum(linear.upper, box)
    prices = linear.scale_duals(np.concatenate([np.zeros(size), merit.weights]))[size:]
    prices *= PRIORITY * radius * np.sqrt(size) / (largest(prices) or 1.0)
    normal = Polyhedron.of(relaxed).project(np.zeros(size), np.zeros(prices.size), prices)[0]
    attainable = max(merit.reduction(point, normal * linear.sizes), 0.0)

    reached = linear.rows(SHARE * normal)
    relaxed.lower, relaxed.upper = np.fmin(relaxed.lower, reached), np.fmax(relaxed.upper, reached)
    solution = solve_projected_cg(hessian, False, ActiveSet(relaxed, np.zeros(box.size)), radius)
    if solution is None:
        return None
    step = Step.of(solution, linear)
    # The radius is no bound of the problem, and a row that is not met has its price at most.
    on_bound = (solution.step == linear.lower[:size]) | (solution.step == linear.upper[:size])
    gain = merit.reduction(point, step.direction)
    rise = float(point.derivatives.gradient @ step.direction)
    if gain > 0 and 2 * rise > merit.penalty * gain:
        merit = dataclasses.replace(merit, penalty=4 * rise / gain)
    multipliers = np.clip(step.duals[size:], -merit.prices, merit.prices)
    duals = np.concatenate([step.duals[:size] * on_bound, multipliers])
    return dataclasses.replace(step, duals=duals, attainable=attainable / radius), merit
