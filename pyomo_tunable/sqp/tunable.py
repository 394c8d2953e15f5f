"""The SQP with models of tunable accuracy: Algorithm 4 of Grundvig and Heinkenschloss."""

from typing import NoReturn

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.accuracy.conditions import SAFETY, center_errors, error_growth, merit_error
from pyomo_tunable.sqp.accuracy.confirm import confirm_candidate, confirm_iterate
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import Candidate, Region
from pyomo_tunable.sqp.search.line_search import LineSearch, Move

# The next step's reach, relative to a step that was rejected or accepted.
REJECTED_REACH, ACCEPTED_REACH = 0.4, 3.0
# A model that promised less than it gave is charged this share of the difference.
PESSIMISM_CHARGE = 0.25


def tunable_sqp(outer: OuterIteration, start: Array) -> NoReturn:
    """Iterates on models, until ``Stop`` is raised with a verdict or a limit."""
    outer.start_at(start)
    while True:
        outer.progress.ledger.check_time()
        if not outer.accuracy.holds_at_center(outer.iterate, outer.stepper.merit):
            outer.refine_at_center()
            continue
        search, armijo = _armijo_step(outer)
        if search is None or armijo is None:
            confirm_iterate(outer, search)
            continue
        region = Region(search, outer.stepper, outer.accuracy, outer.reach)
        if not _cauchy_point_or_refine(outer, region, armijo):
            continue
        candidate = region.minimize()
        if confirm_candidate(outer, region, candidate):
            continue
        _order_next_model(outer, region, candidate)
        _advance_if_decreased(outer, region, candidate)


def _armijo_step(outer: OuterIteration) -> tuple[LineSearch | None, Move | None]:
    """The SQP step on the model, with its penalty update, and its point of sufficient decrease."""
    iterate = outer.iterate
    if iterate.converged:
        return None, None
    search = outer.stepper.direction(iterate)
    if search is None or outer.termination.is_dead_end(iterate, search):
        return search, None
    outer.progress.check_limits()
    alpha = min(search.first_alpha, outer.reach / (search.step.length or 1.0))
    return search, search.backtrack(alpha)


def _cauchy_point_or_refine(outer: OuterIteration, region: Region, armijo: Move) -> bool:
    """Finds the generalised Cauchy point; or refines the model, and returns False."""
    decrease, trial = region.decrease(armijo.point), armijo.point
    outer.accuracy.rescale(outer.iterate, decrease)
    if not region.has_room(armijo):
        outer.refine_at_center(decrease, trial.x)
        return False
    if region.find_cauchy_point(armijo):
        return True
    may_refine = outer.refining_helps and outer.refinements < outer.settings.max_refinements
    if not may_refine and region.admit_cauchy_point(armijo):
        return True

    def growth_at(point: Point) -> float:
        return merit_error(point, region.merit, error_growth(point))

    before = growth_at(trial)
    outer.refine(decrease, trial.x)
    try:
        outer.refining_helps = growth_at(outer.iterate.point.model.at(trial.x)) < 0.9 * before
    except EvaluationError:
        outer.refining_helps = False
    return False


def _order_next_model(outer: OuterIteration, region: Region, candidate: Candidate) -> None:
    """The paper's tau_{k+1}, tightened to what the next step is expected to need."""
    accuracy, decrease = outer.accuracy, region.decrease(candidate.iterate.point)
    spare = decrease - outer.settings.a1 * region.cauchy_decrease - candidate.error
    allowed = min(accuracy.forcing * accuracy.unit, spare)
    # After a model is solved, only its error is left to remove.
    left = min(1.0, candidate.error / decrease) if candidate.iterate.settled and decrease > 0 else 1
    error = accuracy.unpowered(min(allowed, SAFETY * left**2 * decrease))
    accuracy.request(candidate.iterate, region.merit, error, SAFETY * left * outer.iterate.distance)


def _advance_if_decreased(outer: OuterIteration, region: Region, candidate: Candidate) -> None:
    """Builds the next model at the candidate, and moves there if it shows the ideal decrease."""
    accuracy, merit, predicted = outer.accuracy, region.merit, candidate.iterate.point
    x = outer.models.true_model.rejoin(region.center.x, predicted.x)
    distance = region.distance(predicted)
    try:
        found = outer.models.succeed(predicted.model, x, candidate.growth, accuracy.tolerances)
    except EvaluationError as error:
        outer.shorten(distance / 2, error)
        return
    # Neither model's merit is known better than its error where it was built.
    doubt = region.search.round_off + sum(
        merit_error(point, merit, center_errors(point)) for point in (region.center, found)
    )
    missed = merit(found) - merit(predicted)
    if abs(missed) > 2 * doubt:
        accuracy.calibrate(
            predicted, merit, candidate.growth, max(missed, -PESSIMISM_CHARGE * missed)
        )
    iterate = outer.stepper.assess(found)
    decreased = region.decrease(found) >= outer.settings.a1 * region.cauchy_decrease - doubt
    # Curved constraints can raise the merit on a step that brings the solution much closer.
    if decreased or iterate.distance <= outer.closest / 2:
        outer.lengthen(ACCEPTED_REACH * distance, found)
        accuracy.forcing *= outer.settings.forcing_decay
        outer.advance(iterate, **region.account(candidate, found))
    else:
        _reject(outer, region, x, distance)


def _reject(outer: OuterIteration, region: Region, x: Array, distance: float) -> None:
    """Stays at the iterate with a shorter reach and, if that was not enough, a better model."""
    outer.shorten(REJECTED_REACH * distance)
    if not outer.models.renew(region.center.model) or outer.setbacks == 2:
        outer.refine(region.cauchy_decrease, x)
    elif outer.setbacks > 2 and outer.models.can_anchor(region.center):
        outer.anchor()
    elif outer.setbacks > 2 and not outer.models.is_anchored(region.center):
        outer.refine(region.cauchy_decrease, x)
