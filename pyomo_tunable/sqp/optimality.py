"""How far a point is from satisfying the first-order conditions.

A *row* is a variable or a constraint, variables first, so that one array holds both kinds of
multiplier. A multiplier is positive at a lower bound and negative at an upper one.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, excess, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling import Scales
from pyomo_tunable.scaling.equilibration import largest_terms, reciprocal
from pyomo_tunable.settings import Settings

# A size seen earlier may come from a steep start. It counts up to this multiple of the present one.
STALE = 100.0
# Noise can part two values by this many standard deviations.
NOISE_SPAN = 4.0
# A tol that is set holds in the model's units, and this multiple of it in the scaled problem.
SCALED_SLACK = 100.0


@dataclass(frozen=True)
class Residuals:
    """A point's distance from the first-order conditions.

    Attributes:
        reported: The KKT residual that ``tol`` limits.
        violation: The largest violation, in the model's units.
        stationarity: The KKT residual relative to the objective's size.
        local_stationarity: The same, relative to what is found at the point itself.
        infeasibility: The largest violation relative to its constraint's size.
        feasible: Whether the violations are acceptable, should they fall no further.
        settled: Whether all residuals are small beside the sizes seen so far.
        converged: Whether they are also small beside what is found at the point itself. Only that
            is evidence by itself, since a steep start makes everything else look small.
        tolerance: What the relative residuals are compared with.
        passing_gradient: The scaled gradient that counts as converged, in the objective's units.
        wanted_stationarity: The same, but within reach where the objective tends to zero.
        wanted_violations: The violations that would pass.
    """

    reported: float
    violation: float
    stationarity: float
    local_stationarity: float
    infeasibility: float
    feasible: bool
    settled: bool
    converged: bool
    tolerance: float
    passing_gradient: float
    wanted_stationarity: float
    wanted_violations: Array

    @property
    def distance(self) -> float:
        """The larger of the two relative residuals."""
        return max(self.stationarity, self.infeasibility)


def local_sizes(problem: Problem, x: Array, sizes: Array) -> Array:
    """``sizes``, without those that only a far start or a far iterate speaks for."""
    is_stale = STALE * np.abs(x) < sizes
    for block in problem.blocks:
        if block.metric is not None:  # a field's values share their size
            is_stale[block.inputs] &= block.metric == 0
    return np.where(is_stale, np.minimum(sizes, np.maximum(np.abs(x), 1)), sizes)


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


def output_noise(point: Point) -> Array:
    """The noise known to be in each block output."""
    pairs = zip(point.model.sources, point.model.rows, strict=True)
    return np.concatenate([[], *(source.noise(point.outputs[rows]) for source, rows in pairs)])


def constraint_noise(point: Point) -> Array:
    """What that noise can change each constraint by."""
    return NOISE_SPAN * (abs(point.derivatives.constraints_by_output) @ output_noise(point))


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


def measure(point: Point, duals: Array, scales: Scales, settings: Settings) -> Residuals:
    """Tests a point with these multipliers. Only a tolerance that was set sees the units."""
    problem, derivatives, size = point.model.problem, point.derivatives, point.x.size
    sizes = scales.variables * (problem.lower < problem.upper)
    slopes = abs(derivatives.jacobian)
    rows = largest_terms(slopes, sizes)
    missed, unresolved = violations(point), constraint_round_off(point)

    tolerance = settings.constr_viol_tol
    wanted = tolerance * np.minimum(1.0, np.minimum(scales.constraints, STALE * rows))
    allowed = tolerance * np.minimum(1.0, scales.constraints)
    wanted = np.maximum(wanted, unresolved)
    if not settings.is_set("constr_viol_tol"):
        unresolved += constraint_noise(point)
        allowed = np.maximum(
            allowed, tolerance * largest_terms(slopes, local_sizes(problem, point.x, sizes))
        )
        # An inequality can be met in spite of noise, by keeping a distance.
        is_equality = problem.constraint_lower == problem.constraint_upper
        wanted = np.maximum(wanted, unresolved * is_equality)
    allowed = np.maximum(allowed, unresolved)

    # Each entry counts against the terms that cancel in it. Large multipliers do not loosen that.
    pull = np.abs(duals[size:]) @ slopes
    steepness = largest(derivatives.gradient * sizes)
    terms = np.minimum(np.maximum(np.abs(derivatives.gradient), pull) * sizes, steepness)
    unbalanced = np.abs(lagrangian_gradient(point, duals[size:], duals[:size])) * sizes
    reach = np.concatenate([scales.variables, rows])
    gaps = np.abs(duals) * _distances(point, duals, reach, np.append(0 * sizes, unresolved))
    errors = np.concatenate([unbalanced, gaps])
    unit = min(scales.objective, abs(point.objective))
    against = np.maximum(unit, np.append(terms, np.minimum(np.abs(duals) * reach, steepness)))

    tol = settings.tol * (SCALED_SLACK if settings.is_set("tol") else 1.0)
    # Multipliers that blow up magnify the round-off in slopes that have faded, up to a point.
    magnified = EPSILON * largest(duals[size:] * scales.steepest_rows) / (steepness or np.inf)
    tol = max(tol, min(magnified, SCALED_SLACK * settings.tol))
    relative = largest(errors) / (scales.objective or np.inf)
    local = largest(errors / np.maximum(against, np.maximum(EPSILON * errors, 1e-300)))
    reported = _in_model_units(point, duals) if settings.is_set("tol") else relative
    settled = bool((missed <= wanted).all()) and relative <= tol
    settled &= reported <= settings.tol or not settings.is_set("tol")
    stated = np.inf
    if settings.is_set("tol"):
        stated = settings.tol / (problem.objective_scale or 1.0) * largest(sizes)
    passing = tol * max(unit, steepness)
    return Residuals(
        reported=reported,
        violation=largest(missed),
        stationarity=relative,
        local_stationarity=local,
        infeasibility=largest(missed * reciprocal(scales.constraints, 0.0)),
        feasible=bool((missed <= allowed).all()),
        settled=settled,
        converged=settled and local <= tol,
        tolerance=tol,
        passing_gradient=min(passing, stated),
        wanted_stationarity=min(max(passing, tol * scales.objective / STALE), stated),
        wanted_violations=wanted,
    )


def _distances(point: Point, duals: Array, sizes: Array, slack: Array) -> Array:
    """How far each row is from the bound that its multiplier names, beyond ``slack``."""
    lower, upper = row_bounds(point.model.problem)
    values = np.concatenate([point.x, point.constraints])
    distances = np.abs(values - np.where(duals > 0, lower, upper))
    # A multiplier on a side without a bound is wrong by its own size.
    distances = np.where(np.isinf(distances), sizes, distances - 4 * EPSILON * np.abs(values))
    return np.maximum(distances - slack, 0.0)


def _in_model_units(point: Point, duals: Array) -> float:
    """The larger of the stationarity and complementarity errors, as a ``tol`` that is set means it.

    Each entry of the Lagrangian's gradient counts in absolute terms, or relative to the terms that
    cancel in it where those exceed 1.
    """
    problem, derivatives, size = point.model.problem, point.derivatives, point.x.size
    unit = 1 / (problem.objective_scale or 1.0)
    pull = np.minimum(
        np.abs(duals[size:]) @ abs(derivatives.jacobian), largest(derivatives.gradient)
    )
    terms = np.maximum(unit, np.maximum(np.abs(derivatives.gradient), pull))
    stationarity = largest(lagrangian_gradient(point, duals[size:], duals[:size]) / terms)
    slack = np.append(np.zeros(size), violations(point))
    # A bound can be met exactly, so there a large multiplier excuses no gap in the objective.
    excuse = np.abs(duals)
    excuse[:size] = np.minimum(excuse[:size], abs(point.objective))
    gaps = _distances(point, duals, np.ones(duals.size), slack) * duals
    return max(stationarity, largest(gaps / np.maximum(unit, excuse)))
