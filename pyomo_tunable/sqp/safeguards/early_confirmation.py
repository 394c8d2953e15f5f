"""Tests the inner solution on the true functions if its error says that it will pass.

That spares the model that the paper would build there only to find it solved.
"""

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.sqp.accuracy.conditions import center_errors, constraint_errors, merit_error
from pyomo_tunable.sqp.accuracy.confirm import confirm_iterate
from pyomo_tunable.sqp.accuracy.models import surrogates_of
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import Region
from pyomo_tunable.sqp.accuracy.subminimization import Candidate
from pyomo_tunable.sqp.accuracy.tangent import Tangent
from pyomo_tunable.sqp.termination.evidence import is_stationary


def confirm_early(outer: OuterIteration, region: Region, candidate: Candidate) -> bool:
    """True if the candidate has become the iterate."""
    goal, point = candidate.iterate, candidate.iterate.point
    if not goal.settled or any(box.block.jacobian is None for box in outer.models.boxes):
        return False
    sources = [source for source, _ in surrogates_of(point.model)]
    if not any(s.is_dear for s in sources) or not all(
        isinstance(s, Tangent) and (s.is_dear or s.is_anchored) for s in sources
    ):
        return False  # the next model costs less than a test that fails
    errors = center_errors(point) + outer.accuracy.constant * candidate.growth
    # An error that has grown to e over the distance d has a slope of about e / d.
    distance = float(np.linalg.norm((point.x - region.center.x) / goal.linear.sizes))
    allowed = goal.wanted_stationarity * distance + region.search.round_off
    if (
        merit_error(point, region.merit, errors) > allowed
        or (constraint_errors(point, errors) > 3 * goal.wanted_violations).any()
    ):
        return False
    try:
        truth = outer.stepper.assess(_moved(outer.models.true_model, region, candidate))
    except EvaluationError:
        return False
    search = outer.stepper.direction(truth) if truth.settled and not truth.converged else None
    if not is_stationary(truth, search):
        return False
    outer.advance(truth, **candidate.account(region, truth.point))
    confirm_iterate(outer, search)
    return True


def _moved(true_model: Model, region: Region, candidate: Candidate) -> Point:
    """The candidate on its own model, matched to the true functions there."""
    claimed, sources = candidate.iterate.point, []
    x = true_model.differentiated_at(true_model.rejoin(region.center.x, claimed.x)).x
    olds: list = claimed.model.sources
    for old, rows in zip(olds, claimed.model.rows, strict=True):
        center = x[old.box.block.inputs]
        if old.is_dear and old.added is None:
            old.audit_at(center, claimed.outputs[rows], candidate.growth[rows])
        sources.append(old.moved(center))
    return Model(true_model.problem, sources).differentiated_at(x)
