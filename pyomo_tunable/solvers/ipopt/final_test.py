"""Puts IPOPT's answer to the SQP method's test."""

import dataclasses

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Result, Status, Stop
from pyomo_tunable.scaling import Scales, Scaling
from pyomo_tunable.sqp.iterate import Stepper, StepRules
from pyomo_tunable.sqp.presets import rules_of
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.termination.verdict import Remedies, Termination

# An interior point keeps a distance from its bounds, so it may miss tol by this factor.
SLACK = 100


class FinalTest:
    """Follows IPOPT's iterates as the SQP method does its own, for scales and curvature."""

    def __init__(self, problem: Problem, scaling: Scaling, progress: Progress) -> None:
        self._scaling = scaling
        settings = progress.ledger.settings.loosened(SLACK)
        self._stepper = Stepper(
            problem, settings, scaling, progress.history, rules_of(StepRules, "default")
        )
        remedies = Remedies(examinations=rules_of(Remedies, "default").examinations)
        self._termination = Termination(
            self._stepper, Progress(problem, progress.ledger, None), remedies
        )
        self._last: Point | None = None

    def scales_at(self, model: Model, x: Array) -> Scales | None:
        """The scales for a run from ``x``; ``None`` if only IPOPT's push off the bounds helps."""
        try:
            point = model.differentiated_at(x)
        except EvaluationError:
            return None
        scales = self._scaling.revise(point)
        if self._last is None:
            return scales
        local = max(abs(point.objective), largest(point.derivatives.gradient * scales.variables))
        return dataclasses.replace(scales, objective=min(scales.objective, local))

    def watch(self, point: Point) -> None:
        """Takes in an iterate."""
        self._scaling.notice(point)
        if self._last is not None:
            self._stepper.learn(self._last, point)
        self._last = point

    def judge(self, claimed: Result, point: Point, duals: Array) -> tuple[Result, Array | None]:
        """The result with the verdict that the evidence supports, and where to run again."""
        iterate = self._stepper.assess(point, duals)
        result = dataclasses.replace(claimed, kkt_residual=iterate.reported)
        if claimed.status is Status.INFEASIBLE and not iterate.feasible:
            return result, None
        doubt = " That does not hold in the scaled problem." * (
            claimed.status is not Status.STALLED
        )
        unproven = dataclasses.replace(result, status=Status.STALLED, detail=claimed.detail + doubt)
        search = None if iterate.converged else self._stepper.direction(iterate)
        try:
            return unproven, self._termination.go_on_or_stop(iterate, search).x
        except Stop as stop:
            if stop.status in (Status.STALLED, Status.INFEASIBLE):
                return unproven, point.x
            size = point.x.size
            return dataclasses.replace(
                result,
                status=stop.status,
                detail=stop.detail,
                multipliers=iterate.duals[size:],
                bound_multipliers=iterate.duals[:size],
            ), None
