"""The search direction: the SQP step, or an elastic one where the linearisation is unusable."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.sqp import qp
from pyomo_tunable.sqp.convexify import convexify_dense, convexify_sparse, least_shift
from pyomo_tunable.sqp.kkt import solve_direct, solve_projected_cg
from pyomo_tunable.sqp.merit import Merit
from pyomo_tunable.sqp.optimality import largest
from pyomo_tunable.sqp.subproblem import ActiveSet, Linearization, Solution
from pyomo_tunable.surrogate import Array

# A sparse step longer than this many radii is computed again with more curvature.
EXACT_REACH, ESTIMATED_REACH = 1000.0, 10.0
MAX_SHIFTS = 4
# An elastic step must gain this share of the feasibility that is within reach.
STEERING = 0.1
MAX_PENALTY_RAISES = 3
# The least curvature of an elastic model, relative to what would stop its step at the radius.
FLAT_ELASTIC = 0.1


@dataclass(frozen=True)
class Step:
    """A direction and all rows' multipliers, in the problem's units.

    ``length`` is the largest entry relative to its variable's size. For an elastic step,
    ``attainable`` is the most that the weighted violation could fall per unit of length.
    ``resolve`` gives the step after a change in the constraints' values.
    """

    direction: Array
    duals: Array
    length: float
    attainable: float | None = None
    resolve: Callable[[Array], "Step | None"] | None = None

    @classmethod
    def of(cls, solution: Solution, linear: Linearization) -> "Step":
        """Undoes the scaling of a subproblem's solution."""
        step = np.clip(solution.step, linear.lower[: linear.size], linear.upper[: linear.size])
        duals = linear.unscale_duals(solution.duals)
        return cls(step * linear.sizes, duals, largest(step))


def sqp_step(
    linear: Linearization, hessian: Any, exact: bool, duals: Array, radius: float
) -> Step | None:
    """Solves the SQP subproblem; ``None`` if its constraints are inconsistent.

    The active set of ``duals`` is tried first, by the paper's KKT system. Only if that guess is
    wrong does a QP solver look for the right one.
    """
    guess = ActiveSet(linear, duals)
    if isinstance(hessian, LinearOperator):
        solution: Solution | None = solve_projected_cg(hessian, guess, radius)
    else:
        to_gain = np.abs(duals * guess.targets)[~linear.is_equality]
        slope = largest(linear.residual(duals)) + min(largest(to_gain), 1.0)
        solve = _solve_sparse if sparse.issparse(hessian) else _solve_dense
        solution = solve(hessian, exact, guess, slope, radius)
    if solution is None:
        return None
    missed = largest(linear.excess(solution.step))
    consistent = missed <= 1e-6 * max(largest(solution.step), linear.violation) + 1e-11

    def resolve(change: Array) -> Step | None:
        return sqp_step(linear.shifted(change), hessian, exact, duals, radius)

    return dataclasses.replace(Step.of(solution, linear), resolve=resolve) if consistent else None


def _on_active_set(hessian: Any, active: ActiveSet) -> Solution | None:
    solution = solve_direct(hessian, active)
    if solution is None or not active.confirms(solution):
        return None
    return Solution(solution.step, active.with_right_signs(solution.duals))


def _polished(hessian: Any, linear: Linearization, rough: Solution | None) -> Solution | None:
    """A QP solver's answer, made exact on its own active set where that is possible."""
    return rough and (_on_active_set(hessian, ActiveSet(linear, rough.duals)) or rough)


def _solve_dense(
    hessian: Array, exact: bool, guess: ActiveSet, slope: float, radius: float
) -> Solution | None:
    linear, convex = guess.linear, convexify_dense(hessian, guess, slope, radius, exact)
    return (
        _on_active_set(convex, guess)
        or _polished(convex, linear, qp.solve_active_set(convex, linear))
        or _polished(convex, linear, qp.solve_interior(convex, linear))
    )


def _solve_sparse(
    hessian: Any, exact: bool, guess: ActiveSet, slope: float, radius: float
) -> Solution | None:
    linear = guess.linear
    solution = _on_active_set(hessian, guess)
    reach = (EXACT_REACH if exact else ESTIMATED_REACH) * max(radius, linear.violation)
    if solution is not None and largest(solution.step) <= reach:
        step = solution.step
        if step @ (hessian @ step) >= 0 or linear.gradient @ step < 0:
            return solution
    only_equalities = ActiveSet(linear, np.zeros(guess.held.size))
    shift = 0.0 if exact else slope / radius / linear.size
    for _ in range(MAX_SHIFTS):
        convex = convexify_sparse(hessian, guess, shift)
        solution = _on_active_set(convex, only_equalities) or _polished(
            convex, linear, qp.solve_interior(convex, linear)
        )
        if shift >= slope / radius or (solution is not None and largest(solution.step) <= reach):
            break
        shift = min(max(100 * shift, slope / radius / linear.size), slope / radius)
    return solution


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
        solution = qp.solve_elastic(hessian, gradient, at, prices, radius)
        return None if solution is None else Step.of(solution, linear)

    def gain(step: Step | None) -> float:
        return 0.0 if step is None else max(merit.reduction(linear.point, step.direction), 0.0)

    attainable = gain(solve(0 * hessian, np.zeros(size), merit, linear))
    floor = max(FLAT_ELASTIC * attainable / linear.unit / radius**2, 1e-10)
    if sparse.issparse(hessian):
        shift = least_shift(hessian, sparse.csr_array((0, size)), floor / size)
        convex = hessian + shift * sparse.eye_array(size)
    else:
        values, vectors = np.linalg.eigh(hessian)
        convex = vectors * np.maximum(np.abs(values), floor) @ vectors.T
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
