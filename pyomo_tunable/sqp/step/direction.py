"""The search direction: the solution of the SQP subproblem."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution
from pyomo_tunable.sqp.step.dense import solve_dense
from pyomo_tunable.sqp.step.matrix_free import solve_projected_cg
from pyomo_tunable.sqp.step.sparse import solve_sparse
from pyomo_tunable.sqp.step.subproblem import Linearization


class BackEnd(Protocol):
    """Solves the subproblem for one form of Hessian, which need not be definite."""

    def __call__(
        self, hessian: Any, exact: bool, guess: ActiveSet, radius: float
    ) -> Solution | None:
        """A step that descends on ``guess.linear``; ``None`` if its rows are inconsistent.

        The active set ``guess`` may be wrong. In a direction without positive curvature, the step
        is about ``radius`` long. An ``exact`` Hessian is trusted further than an estimate.
        """


def back_end(hessian: Any) -> BackEnd:
    """The back end for this form of Hessian."""
    if isinstance(hessian, LinearOperator):
        return solve_projected_cg
    return solve_sparse if sparse.issparse(hessian) else solve_dense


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
    solution = back_end(hessian)(hessian, exact, ActiveSet(linear, duals), radius)
    if solution is None:
        return None
    missed = largest(linear.excess(solution.step))
    consistent = missed <= 1e-6 * max(largest(solution.step), linear.violation) + 1e-11

    def resolve(change: Array) -> Step | None:
        return sqp_step(linear.shifted(change), hessian, exact, duals, radius)

    return dataclasses.replace(Step.of(solution, linear), resolve=resolve) if consistent else None
