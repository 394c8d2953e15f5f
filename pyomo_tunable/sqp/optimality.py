"""How far a point is from satisfying the first-order conditions, in the problem's own units.

A *row* is a variable or a constraint, variables first, so that one array holds both kinds of
multiplier. A multiplier is positive at a lower bound and negative at an upper one.
"""

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, excess, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem


def violations(point: Point) -> Array:
    """The violation of each constraint."""
    problem = point.model.problem
    return excess(point.constraints, problem.constraint_lower, problem.constraint_upper)


def violation(point: Point) -> float:
    """The largest violation of a constraint."""
    return largest(violations(point))


def constraint_round_off(point: Point) -> Array:
    """What each constraint can change by when the variables move by their last bits."""
    terms = abs(point.derivatives.jacobian) @ np.abs(point.x)
    return 2 * EPSILON * (terms + np.abs(point.constraints))


def is_feasible(point: Point, tolerance: float) -> bool:
    """Whether every violation is within ``tolerance``, or no more than round-off."""
    return violation(point) <= tolerance or bool(
        (violations(point) <= np.maximum(tolerance, constraint_round_off(point))).all()
    )


def row_bounds(problem: Problem) -> tuple[Array, Array]:
    """The lower and upper bounds of all rows."""
    return (
        np.concatenate([problem.lower, problem.constraint_lower]),
        np.concatenate([problem.upper, problem.constraint_upper]),
    )


def lagrangian_gradient(point: Point, multipliers: Array, bound_multipliers: Array) -> Array:
    """The gradient of f - multipliers @ c - bound_multipliers @ x."""
    derivatives = point.derivatives
    return derivatives.gradient - multipliers @ derivatives.jacobian - bound_multipliers


def kkt_residual(point: Point, multipliers: Array, bound_multipliers: Array) -> float:
    """The larger of the stationarity and complementarity errors.

    Each entry of the Lagrangian's gradient counts in absolute terms, or relative to the terms that
    cancel in it where those exceed 1. Large multipliers do not loosen the test.
    """
    problem, derivatives = point.model.problem, point.derivatives
    unit = 1 / (problem.objective_scale or 1.0)
    pull = np.minimum(
        np.abs(multipliers) @ abs(derivatives.jacobian), largest(derivatives.gradient)
    )
    terms = np.maximum(unit, np.maximum(np.abs(derivatives.gradient), pull))
    stationarity = largest(lagrangian_gradient(point, multipliers, bound_multipliers) / terms)

    lower, upper = row_bounds(problem)
    duals = np.concatenate([bound_multipliers, multipliers])
    values = np.concatenate([point.x, point.constraints])
    slack = np.where(duals > 0, values - lower, upper - values)
    slack = np.where((lower == upper) | (duals == 0), 0.0, slack - 4 * EPSILON * np.abs(values))
    # A multiplier on a side without a bound is wrong by its own size.
    slack = np.where(np.isinf(slack), 1.0, np.maximum(slack, 0.0))
    # A bound can be met exactly, so there a large multiplier excuses no gap in the objective.
    excuse = np.abs(duals)
    excuse[: point.x.size] = np.minimum(np.abs(bound_multipliers), abs(point.objective))
    return max(stationarity, largest(slack * duals / np.maximum(unit, excuse)))
