"""Tells a start near a solution, which a cold barrier would only push away from its bounds."""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.deadline import check_time
from pyomo_tunable.sqp.barrier.interior import Interior, State, Trial
from pyomo_tunable.sqp.barrier.method import LEAST_UNIT
from pyomo_tunable.sqp.barrier.program import Program
from pyomo_tunable.sqp.factorization import NO_ENTRIES, SparseLDL

# The most that a warm start leaves: of any constraint, and of the first-order conditions in all.
# The second is relative to the objective and its gradient where those are small.
WARM_VIOLATION, WARM_RESIDUAL = 1e-6, 1e-4
# A gap counts as no smaller than this in the fit, which also gives dependent rows an answer.
LEAST_GAP, FIT_REGULARIZATION = 1e-8, 1e-18


def warm_state(program: Program, v: Array) -> State | None:
    """``v`` with multipliers that nearly make it a solution, if there are any.

    They leave the least of the Lagrangian's gradient, with each entry weighted by its variable's
    distance from a bound. So no active set has to be guessed.
    """
    interior = Interior(program)
    trial = Trial.at(program, interior, v)
    if not (np.isfinite(trial.violation) and largest(trial.constraints) <= WARM_VIOLATION):
        return None
    (gradient, jacobian), count = program.derivatives(v), trial.constraints.size
    weights = np.clip(np.minimum(v - program.lower, program.upper - v), LEAST_GAP, 1.0)
    matrix, multipliers, least = SparseLDL(), np.zeros(count), np.inf
    allowed = WARM_RESIDUAL * np.clip(max(abs(trial.objective), largest(gradient)), LEAST_UNIT, 1.0)
    while True:
        check_time()
        if count:
            weighted = jacobian._replace(values=jacobian.values * weights[jacobian.columns])
            if (
                matrix.factorize(NO_ENTRIES, np.ones(v.size), weighted, count, FIT_REGULARIZATION)
                is None
            ):
                return None
            multipliers = matrix.solve(weights * gradient, np.zeros(count))[1]
        unbalanced = gradient - jacobian.weighted_rows(multipliers, v.size)
        forces = np.maximum(interior.change(unbalanced), 0.0) * (trial.gaps < 1)
        left = np.abs(unbalanced - interior.net(forces))
        residual = left.sum() + forces @ trial.gaps
        if residual <= allowed:
            return State(trial, (gradient, jacobian), multipliers, forces, interior)
        # Where equations hold a variable on its bound, the fit can give that bound a wrong sign.
        is_wrong = (left > allowed / v.size) & (weights < 1)
        if not (
            is_wrong.any()
            and (left @ weights + forces @ trial.gaps) <= allowed
            and residual < least
        ):
            return None
        weights, least = np.where(is_wrong, 1.0, weights), residual
