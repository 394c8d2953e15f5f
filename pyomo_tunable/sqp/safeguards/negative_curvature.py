"""Leaves a stationary point at which the exact Hessian shows a way down."""

from pyomo_tunable.arrays import largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.convexify import negative_curvature
from pyomo_tunable.sqp.termination.evidence import is_stationary
from pyomo_tunable.sqp.termination.trials import NEARBY, firmly_held, lagrangian, tried

MAX_ESCAPES = 5


class NegativeCurvature:
    """Looks only where the Hessian is cheap, or where no step has tested the curvature."""

    def __init__(self) -> None:
        self._escapes = 0

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        point, linear, model = iterate.point, iterate.linear, iterate.point.model
        if not (
            is_stationary(iterate, search)
            and self._escapes < MAX_ESCAPES
            and model.is_small
            and all(source.has_hessian for source in model.sources)
            and (stepper.latest_move is None or not model.sources)
        ):
            return None
        hessian, exact = stepper.hessian(iterate, as_matrix=True)
        if not exact or (down := negative_curvature(hessian, firmly_held(iterate))) is None:
            return None
        level = lagrangian(iterate, point) - stepper.merit.round_off(point)
        for step in (10 * NEARBY * down, -10 * NEARBY * down):
            if largest(linear.excess(step)[linear.size :]) <= linear.violation + 1e-9:
                lower = tried(iterate, step)
                if lower is not None and lagrangian(iterate, lower) < level:
                    self._escapes += 1
                    return lower
        return None
