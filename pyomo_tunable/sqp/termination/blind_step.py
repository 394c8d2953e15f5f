"""Takes a step whose gain is lost in noise, where something else can tell that it is good."""

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.optimality import output_noise, violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.evidence import is_stationary
from pyomo_tunable.sqp.termination.trials import Surroundings

BLIND_MULTIPLES = (1.0, 2.0, 4.0)


class BlindStep:
    """Given slopes judge it by the residuals. Values alone get one try, before ``noisy``."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._is_spent = False

    def __call__(self, around: Surroundings, search: LineSearch, status: Status) -> Point | None:
        iterate, point = around.iterate, around.point
        if not iterate.feasible:
            return None
        step = search.step.direction / around.sizes / max(search.step.length, 1)
        if all(box.block.jacobian for box in around.truth.boxes) and around.truth is point.model:
            if is_stationary(iterate, search) or (
                status is Status.OPTIMAL and not output_noise(point).any()
            ):
                return None
            try:
                end = self._stepper.assess(point.model.differentiated_at(around.place(step)))
            except EvaluationError:
                return None
            return end.point if end.distance < iterate.distance / 2 else None
        if status is not Status.NOISY or self._is_spent:
            return None
        self._is_spent = True
        ends = filter(None, around.run([multiple * step for multiple in BLIND_MULTIPLES]))
        feasible = [end for end in ends if (violations(end) <= iterate.wanted_violations).all()]
        best = min([point, *feasible], key=lambda end: end.objective)
        return None if best is point else best
