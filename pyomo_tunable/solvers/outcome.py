"""What both of Pyomo's interfaces report about a solve."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.contrib.solver.common.results import TerminationCondition as Condition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import SolverStatus as Health
from pyomo.opt import TerminationCondition as Legacy

from pyomo_tunable.errors import CheckpointError
from pyomo_tunable.report import Summary
from pyomo_tunable.report.runs import Runs
from pyomo_tunable.report.text import printable
from pyomo_tunable.result import Result, Status
from pyomo_tunable.solvers.options import Config
from pyomo_tunable.translation.mapping import Translation
from pyomo_tunable.translation.solution import Solution

# The attributes of the summary that the results repeat.
RESULT_FIELDS = (
    "reason",
    "verified",
    "iterations",
    "kkt_residual",
    "constraint_violation",
    "cost",
    "simulations",
    "jacobians",
    "hessians",
    "surrogate_builds",
    "surrogate_calls",
    "failures",
    "restored",
    "seconds",
)


class Termination(NamedTuple):
    """A status in Pyomo's words. ``load_from`` refuses results whose ``health`` is ``error``."""

    condition: Condition
    legacy: Legacy
    health: Health


TERMINATIONS = {
    Status.OPTIMAL: Termination(Condition.convergenceCriteriaSatisfied, Legacy.optimal, Health.ok),
    Status.INFEASIBLE: Termination(Condition.locallyInfeasible, Legacy.infeasible, Health.warning),
    Status.UNBOUNDED: Termination(Condition.unbounded, Legacy.unbounded, Health.warning),
    Status.STALLED: Termination(Condition.minStepLength, Legacy.minStepLength, Health.warning),
    Status.NOISY: Termination(Condition.minStepLength, Legacy.minStepLength, Health.warning),
    Status.ITERATION_LIMIT: Termination(
        Condition.iterationLimit, Legacy.maxIterations, Health.warning
    ),
    Status.TIME_LIMIT: Termination(Condition.maxTimeLimit, Legacy.maxTimeLimit, Health.warning),
    Status.EVALUATION_LIMIT: Termination(
        Condition.iterationLimit, Legacy.maxEvaluations, Health.warning
    ),
    Status.REFINEMENT_LIMIT: Termination(Condition.iterationLimit, Legacy.other, Health.warning),
    Status.INTERRUPTED: Termination(Condition.interrupted, Legacy.userInterrupt, Health.aborted),
    Status.USER_STOP: Termination(Condition.interrupted, Legacy.userInterrupt, Health.aborted),
    Status.START_FAILED: Termination(Condition.error, Legacy.error, Health.error),
    Status.EVALUATION_FAILED: Termination(Condition.error, Legacy.error, Health.aborted),
    Status.CHECKPOINT_FAILED: Termination(Condition.error, Legacy.error, Health.aborted),
}


@dataclass(frozen=True)
class Outcome:
    """A finished solve. The objectives in ``result`` and ``summary`` have the model's own sign."""

    config: Config
    translation: Translation
    result: Result
    summary: Summary
    solution: Solution
    log: str
    started: datetime.datetime
    seconds: float
    proven_infeasible: bool

    @property
    def termination(self) -> Termination:
        """The status in Pyomo's words."""
        termination = TERMINATIONS[self.result.status]
        if self.proven_infeasible:
            return termination._replace(condition=Condition.provenInfeasible)
        return termination

    @property
    def message(self) -> str:
        """The status in words, safe to print whatever a simulator's message holds."""
        return printable(self.result.message)

    @property
    def is_feasible(self) -> bool:
        """Whether there is a point, and it satisfies the constraints."""
        within = self.result.constraint_violation <= self.config.constr_viol_tol
        return self.result.status is Status.OPTIMAL or bool(within)

    @property
    def incumbent(self) -> float | None:
        """The objective, if the model has one and the point is feasible."""
        known = self.translation.has_objective and self.is_feasible
        return self.summary.objective if known else None

    def error(self, results: Any) -> Exception | None:
        """What the solve must raise, if anything, with ``results`` as an attribute."""
        error: Any = None
        if self.result.status is Status.CHECKPOINT_FAILED:
            error = CheckpointError(self.message)
        elif (
            self.result.status is not Status.OPTIMAL
            and self.config.raise_exception_on_nonoptimal_result
        ):
            error = NoOptimalSolutionError(
                f"{self.summary.solver} ended as '{self.summary.reason}'. {self.message} "
                "Pass raise_exception_on_nonoptimal_result=False to get the results instead."
            )
        if error is not None:
            error.results = results
        return error

    def figures(self) -> dict[str, Any]:
        """The counts and measures, as plain values by name."""
        figures = {name: getattr(self.summary, name) for name in RESULT_FIELDS}
        warnings = [printable(warning) for warning in self.summary.warnings]
        return figures | {"message": self.message, "warnings": warnings}

    def records(self) -> dict[str, Any]:
        """The objects that print and plot, by name."""
        problem = self.translation.problem
        runs = {b.name: Runs(b, problem.tally.runs.get(b.name, [])) for b in problem.blocks}
        return {"summary": self.summary, "history": self.summary.history, "runs": runs}
