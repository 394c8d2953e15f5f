"""The search direction: the solution of the SQP subproblem."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.sqp.step import qp
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution
from pyomo_tunable.sqp.step.convexify import convexify_dense, least_shift
from pyomo_tunable.sqp.step.kkt import solve_direct, solve_factorized, sparse_kkt
from pyomo_tunable.sqp.step.matrix_free import solve_projected_cg
from pyomo_tunable.sqp.step.subproblem import Linearization

# A sparse step longer than this many radii is computed again with more curvature.
EXACT_REACH, ESTIMATED_REACH = 1000.0, 10.0
MAX_SHIFTS = 4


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
        solution: Solution | None = solve_projected_cg(hessian, exact, guess, radius)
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
    return _confirmed(active, solve_direct(hessian, active))


def _confirmed(active: ActiveSet, solution: Solution | None) -> Solution | None:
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
    """Shifts the Hessian only as far as the guess needs; further if the step is then no good."""
    linear, identity = guess.linear, sparse.eye_array(guess.linear.size, format="csc")
    reach = (EXACT_REACH if exact else ESTIMATED_REACH) * max(radius, linear.violation)
    shift, convex_on, solution = 0.0, guess, None
    for _ in range(MAX_SHIFTS):
        kkt = sparse_kkt(hessian, convex_on)
        shift = least_shift(kkt, hessian, shift)
        shifted = hessian + shift * identity
        solution = _confirmed(convex_on, solve_factorized(kkt, shifted, convex_on)) or _polished(
            shifted, linear, qp.solve_interior(shifted, linear)
        )
        if solution is None:
            return None
        step = solution.step
        descends = step @ (shifted @ step) >= 0 or linear.gradient @ step < 0
        if descends and (largest(step) <= reach or shift >= slope / radius):
            break
        if descends:
            shift = min(max(100 * shift, slope / radius / linear.size), slope / radius)
        convex_on = ActiveSet(linear, np.zeros(guess.held.size))
    return solution
