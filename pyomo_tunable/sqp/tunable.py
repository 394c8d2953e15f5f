"""The SQP with models of tunable accuracy: Algorithm 4 of Grundvig and Heinkenschloss.

Names in parentheses are the labels of the paper's source. A safeguard acts through ``rules``.
"""

from contextlib import suppress
from typing import NoReturn

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.sqp.accuracy.confirm import confirm_iterate
from pyomo_tunable.sqp.accuracy.fallback import Fallback
from pyomo_tunable.sqp.accuracy.geometry import Geometry
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import CauchyPoint, Region
from pyomo_tunable.sqp.accuracy.subminimization import Candidate, subminimize
from pyomo_tunable.sqp.search.line_search import LineSearch, Move


def tunable_sqp(outer: OuterIteration, start: Array) -> NoReturn:
    """Iterates on models, until ``Stop`` is raised with a verdict or a limit."""
    outer.start_at(start)
    if (point := outer.termination.opening(outer.iterate).point) is not outer.point:
        with suppress(EvaluationError):
            outer.start_at(point.x)
    outer.radius.reset(outer.point)
    fallback = Fallback(outer)
    while True:
        try:
            _iterate(outer, fallback)
        except BaseException as ending:
            fallback.go_on_or_end(ending)


def _iterate(outer: OuterIteration, fallback: Fallback) -> NoReturn:
    geometry = Geometry(outer)
    while True:
        outer.progress.ledger.check_time()
        fallback.after_contradiction()
        # Construct or refine the model until it meets (rel-error1) and (rel-error2).
        if not outer.accuracy.holds_at_center(outer.iterate, outer.merit):
            outer.refine_at_center()
            continue
        # The step (nexact-kkt), the penalty (rho), and a point of sufficient decrease.
        search, armijo = _armijo_step(outer)
        if geometry.refines(search, is_final=armijo is None):
            continue
        if search is None or armijo is None:
            confirm_iterate(outer, search, geometry.hidden)
            continue
        # The generalised Cauchy point (cauchy-cond), or else a refinement.
        region = Region(search, outer.accuracy, outer.radius.length)
        if (cauchy := _cauchy_point_or_refine(outer, region, armijo)) is None:
            continue
        # x_{k+1} by Algorithm 3, then tau_{k+1} and the model there.
        is_enough = outer.rules.inner_tolerance(outer.iterate, outer.progress.history)
        candidate = subminimize(region, cauchy, outer.iterate.distance, outer.stepper, is_enough)
        if not outer.rules.confirm_early(outer, region, candidate):
            _order_next_model(outer, region, candidate)
            _advance(outer, region, candidate, geometry)


def _armijo_step(outer: OuterIteration) -> tuple[LineSearch | None, Move | None]:
    """The search along the model's SQP step, and its point that meets (nexact-merit-sd)."""
    iterate, radius = outer.iterate, outer.radius
    if iterate.converged and not iterate.point.model.has_estimates:
        return None, None
    search = outer.stepper.direction(iterate, radius.length)
    if search is None or outer.termination.is_dead_end(iterate, search) or radius.is_spent:
        return search, None
    outer.progress.check_limits()
    within = Region(search, outer.accuracy, radius.length).share_within_reach(search)
    return search, search.backtrack(min(1.0, within))


def _cauchy_point_or_refine(
    outer: OuterIteration, region: Region, armijo: Move
) -> CauchyPoint | None:
    decrease, trial = region.decrease(armijo.point), armijo.point
    outer.accuracy.rescale(outer.iterate, decrease)
    if not region.has_room(armijo):
        outer.refine_at_center(decrease, trial.x)
        return None
    cauchy = region.cauchy_point(armijo) or outer.rules.admit(outer, region, armijo)
    if cauchy is None:
        outer.refine(decrease, trial.x)
    return cauchy


def _order_next_model(outer: OuterIteration, region: Region, candidate: Candidate) -> None:
    """tau_{k+1}, by (new-model-rev)."""
    accuracy, decrease = outer.accuracy, region.decrease(candidate.iterate.point)
    spare = decrease - outer.settings.a1 * candidate.cauchy.decrease - candidate.error
    allowed = min(accuracy.forcing * accuracy.unit, spare)
    expected, residual = outer.rules.anticipate(outer, candidate, decrease) or (
        allowed,
        outer.iterate.distance,
    )
    error = accuracy.unpowered(min(allowed, expected))
    accuracy.request(candidate.iterate, region.merit, error, residual)


def _advance(
    outer: OuterIteration, region: Region, candidate: Candidate, geometry: Geometry
) -> None:
    """Builds the next model at the candidate, and moves there."""
    predicted, models = geometry.tried(region, candidate.iterate.point), outer.models
    x, distance = models.true_model.rejoin(region.center.x, predicted.x), region.distance(predicted)
    try:
        found = models.succeed(predicted.model, x, candidate.growth, outer.accuracy.tolerances)
        outer.rules.calibrate(region, candidate, found)
        if outer.rules.rejects(outer, region, candidate, found):
            return
        iterate = outer.stepper.assess(found)
    except EvaluationError as error:
        outer.radius.shorten(distance, error)
        return
    promised = abs(region.decrease(predicted)) or 1.0
    outer.radius.accept(found, distance, region.decrease(found) / promised)
    outer.accuracy.advance_forcing()
    outer.advance(iterate, **candidate.account(region, found))
