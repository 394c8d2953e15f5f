"""Lets the true functions decide whether a model's answer is optimal."""

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.sqp.accuracy.conditions import center_errors, constraint_errors, merit_error
from pyomo_tunable.sqp.accuracy.models import surrogates_of
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import Candidate, Region
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.evidence import is_stationary
from pyomo_tunable.sqp.termination.precision import simulated


def confirm_candidate(outer: OuterIteration, region: Region, candidate: Candidate) -> bool:
    """Moves to the inner solution if the true functions confirm it, which spares another model."""
    goal, models = candidate.iterate, outer.models
    point = goal.point
    if not goal.settled or any(
        b.block.value is None or b.block.jacobian is None for b in models.boxes
    ):
        return False
    errors = center_errors(point) + outer.accuracy.constant * candidate.growth
    # An error that has grown to e over the distance d has a slope of about e / d.
    distance = float(np.linalg.norm((point.x - region.center.x) / goal.linear.sizes))
    if (
        merit_error(point, region.merit, errors)
        > goal.wanted_stationarity * distance + region.search.round_off
        or (constraint_errors(point, errors) > 3 * goal.wanted_violations).any()
    ):
        return False
    try:
        x = models.true_model.rejoin(region.center.x, point.x)
        truth = outer.stepper.assess(models.moved(point, x, candidate.growth))
    except EvaluationError:
        return False
    search = outer.stepper.direction(truth) if truth.settled and not truth.converged else None
    if not is_stationary(truth, search):
        return False
    outer.advance(truth, **region.account(candidate, truth.point))
    confirm_iterate(outer, search)
    return True


def confirm_iterate(outer: OuterIteration, search: LineSearch | None) -> None:
    """Deals with a model that offers no step: replaces it or the iterate, or stops the solve."""
    models, point = outer.models, outer.iterate.point
    if not outer.accuracy.suffices_for_answer(outer.iterate):
        outer.refine(0.0, point.x)
        return
    if not outer.iterate.settled and sum(s.measure_noise() for s, _ in surrogates_of(point.model)):
        return
    try:
        if sum(box.use_central_differences() for box in simulated(point)) or models.can_anchor(
            point
        ):
            outer.anchor()
            return
        restart = outer.termination.go_on_or_stop(outer.iterate, search)
        outer.reach = np.inf
        if restart.x is point.x:
            outer.anchor()
        else:
            outer.start_at(restart.x)
    except EvaluationError as error:
        outer.retreat(error)
