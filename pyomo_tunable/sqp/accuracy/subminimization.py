"""The SQP on one model: Algorithm 3 of Grundvig and Heinkenschloss (alg:subprob)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Decrease, InnerIteration
from pyomo_tunable.sqp.accuracy.conditions import error_growth
from pyomo_tunable.sqp.accuracy.models import surrogates_of
from pyomo_tunable.sqp.accuracy.region import CauchyPoint, Region
from pyomo_tunable.sqp.accuracy.sampling import interpolants
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.evidence import DIVERGING, is_stationary

# A fitted model is solved once a step promises no more than this share of the decrease so far.
FITTED_ACCURACY = 0.01
# The iteration ends where the reach leaves less than this share of a step.
SMALLEST_SHARE = 0.01


@dataclass(frozen=True)
class Candidate:
    """x_{k+1} on the model m_k, with its error, what that may be, and the way that led to it."""

    cauchy: CauchyPoint
    iterate: Iterate
    growth: Array
    error: float
    bound: float
    inner: tuple[InnerIteration, ...]

    def account(self, region: Region, found: Point) -> dict[str, Any]:
        """The history's record of the step, at whose end the next model has ``found``."""
        cauchy = self.cauchy
        decrease = Decrease(
            merit=region.search.level,
            cauchy_merit=region.merit(cauchy.move.point),
            next_merit=region.merit(self.iterate.point),
            confirmed_merit=region.merit(found),
            slope=cauchy.move.slope,
            cauchy_error=cauchy.error,
            cauchy_bound=cauchy.bound,
            next_error=self.error,
            next_bound=self.bound,
            round_off=region.search.round_off,
            provisional=cauchy.provisional,
        )
        return {"step_length": cauchy.move.alpha, "inner": self.inner, "decrease": decrease}


def subminimize(
    region: Region,
    cauchy: CauchyPoint,
    residual: float,
    stepper: Stepper,
    is_enough: Callable[[Iterate, int], bool] | None,
) -> Candidate:
    """Goes on from the Cauchy point, inside the region, until an iterate ``is_enough``.

    ``residual`` is the outer iterate's. The inner penalty may change. The result is the last
    iterate that is no worse than the Cauchy point under the outer one (simple-cond).
    """
    stepper.accept(region.search, cauchy.move)
    iterate, inner, cut_gains = stepper.assess(cauchy.move.point), [], list[float]()
    while True:
        point = iterate.point
        inner.append(InnerIteration(point.objective, iterate.violation, iterate.reported))
        if region.decrease(point) >= cauchy.decrease - region.search.round_off:
            best = Candidate(
                cauchy,
                iterate,
                error_growth(point),
                region.error(point),
                region.bound(point, cauchy),
                tuple(inner),
            )
        elif not region.accuracy.rules.perseveres():
            return best
        left = iterate.distance / (residual or 1.0)
        if (
            len(inner) > stepper.settings.max_inner_iter
            or (is_enough and is_enough(iterate, len(inner)))
            or region.accuracy.is_solved(iterate, region.merit)
            or region.distance(point) > DIVERGING
            or any(source.is_spent(left) for source, _ in surrogates_of(point.model))
            or region.accuracy.rules.is_creeping(cut_gains, region.decrease(point))
        ):
            return best
        search = stepper.direction(iterate, region.reach)
        if search is None or _is_needless(region, iterate, search):
            return best
        alpha = min(1.0, region.share_within_reach(search))
        if alpha < SMALLEST_SHARE:
            return best
        move = search.backtrack(alpha, lambda point: region.contains(point, cauchy))
        if move is None:
            return best
        stepper.accept(search, move)
        before, iterate = iterate, stepper.assess(move.point)
        gain = search.level - search.merit(move.point)
        if gain <= search.round_off and iterate.distance >= before.distance:
            cut_gains.append(0.0)
        elif move.alpha < 1 and (move.alpha == alpha or not move.overshot):
            cut_gains.append(gain)


def _is_needless(region: Region, iterate: Iterate, search: LineSearch) -> bool:
    if interpolants(iterate.point) and search.gain <= FITTED_ACCURACY * region.decrease(
        iterate.point
    ):
        return True
    return is_stationary(iterate, search) and search.step.length <= iterate.tolerance / 1e3
