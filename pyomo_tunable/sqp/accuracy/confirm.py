"""Lets the true functions decide whether a model's answer is optimal."""

import numpy as np

from pyomo_tunable.arrays import largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.accuracy.conditions import center_errors, constraint_errors, merit_error
from pyomo_tunable.sqp.accuracy.models import surrogates_of
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import Candidate, Region
from pyomo_tunable.sqp.search.line_search import LineSearch


def confirm_candidate(outer: OuterIteration, region: Region, candidate: Candidate) -> bool:
    """Tests the inner solution, sparing another model, if its error says that it will pass."""
    point, settings = candidate.iterate.point, outer.settings
    if not candidate.iterate.converged or any(
        box.block.value is None or box.block.jacobian is None for box in outer.models.boxes
    ):
        return False
    errors = center_errors(point) + outer.accuracy.constant * candidate.growth
    # An error that has grown to e over the distance d has a slope of about e / d.
    allowed = settings.tol * float(np.linalg.norm(point.x - region.center.x))
    if (
        merit_error(point, region.merit, errors) > allowed + region.search.round_off
        or largest(constraint_errors(point, errors)) > 3 * settings.constr_viol_tol
    ):
        return False
    try:
        x = outer.models.true_model.rejoin(region.center.x, point.x)
        truth = outer.stepper.assess(outer.models.true_model.differentiated_at(x))
    except EvaluationError:
        return False
    for source, rows in surrogates_of(point.model):
        if source.added is None:
            inputs = x[source.box.block.inputs]
            source.audit_at(inputs, point.outputs[rows], candidate.growth[rows])
    if truth.settled:
        outer.advance(truth, **region.account(candidate, truth.point))
    return truth.settled


def confirm_iterate(outer: OuterIteration, search: LineSearch | None) -> bool:
    """Deals with a model that offers no step. True if the iterate is optimal.

    Otherwise the model or the iterate has been replaced by a better one, or the solve is stopped.
    """
    models, point = outer.models, outer.iterate.point
    if not outer.accuracy.suffices_for_answer(point):
        outer.refine(0.0, point.x)
        return False
    if not outer.iterate.settled and sum(s.measure_noise() for s, _ in surrogates_of(point.model)):
        return False
    try:
        for box in models.boxes:
            box.use_central_differences()
        truth = outer.progress.best = outer.stepper.assess(models.truth(point))
        if models.can_anchor(point):
            outer.anchor()
            if not truth.settled:
                return False
        outer.progress.best = truth
        restart = outer.termination.second_opinion(truth, search)
        if restart is None:
            return True
        outer.reach = np.inf
        if restart.x is point.x:
            outer.anchor()
        else:
            outer.start_at(restart.x)
    except EvaluationError as error:
        outer.retreat(error)
    except Stop as stop:
        if stop.status is Status.STALLED:
            outer.termination.precision.blame_noise(outer.iterate)
        raise
    return False
