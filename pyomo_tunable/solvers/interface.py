"""``tunable_sqp`` and ``tunable_ipopt`` in the interface of ``pyomo.contrib.solver``."""

from typing import Any

from pyomo.common.config import ADVANCED_OPTION, ConfigValue
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.core.staleflag import StaleFlagManager

import pyomo_tunable
from pyomo_tunable import sqp
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Status
from pyomo_tunable.settings import Settings
from pyomo_tunable.solvers.ipopt import driver as ipopt
from pyomo_tunable.solvers.options import IPOPT_ONLY, Config, configured, unknown_option
from pyomo_tunable.solvers.outcome import Outcome
from pyomo_tunable.solvers.run import Algorithm, Method, run
from pyomo_tunable.sqp.safeguards.interpolation import fitted_names

# Their point says nothing about a solution, so it is not loaded when the solve raises.
DEAD_ENDS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.START_FAILED)


class TunableResults(Results):
    """Pyomo's results, which print as the summary of the solve."""

    def __str__(self) -> str:
        return str(self.extra_info.summary)

    def _repr_html_(self) -> str:
        return self.extra_info.summary._repr_html_()


class TunableSolver(SolverBase):
    """What the two solvers share. A solve keeps nothing on the solver."""

    CONFIG = Config()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(name=keywords.pop("name", self.name))
        self.config: Config = configured(self.config, keywords)

    def __getstate__(self) -> dict[str, Any]:
        """The options that were set. Pyomo's configuration itself cannot be pickled."""
        defaults = self.CONFIG.value()
        changed = {
            name: given
            for name, given in self.config.value().items()
            if (type(given), given) != (type(defaults.get(name)), defaults.get(name))
        }
        if "tee" in changed:  # a stream belongs to its process
            changed["tee"] = True
        return {"name": self.name, **changed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TunableSolver.__init__(self, **state)

    def algorithm(self, other_options: dict[str, Any]) -> Algorithm:
        """The function that solves, given the options that are not declared."""
        raise NotImplementedError

    def title(self) -> str:
        """How the first line of the log names the solver."""
        return str(self.name)

    def fitted(self, problem: Problem, settings: Settings) -> list[str]:
        """The blocks without a Jacobian that get fitted models, and no finite differences."""
        return []

    def run(self, model: Any, keywords: dict[str, Any], wants_duals: bool = False) -> Outcome:
        """Solves the model and leaves it as it is. Some duals cost a run, so are only on demand."""
        config = configured(self.config, keywords)
        algorithm = self.algorithm(config.solver_options.value())
        method = Method(algorithm, self.name, self.title(), self.fitted, wants_duals)
        return run(model, config, method)

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solves the model. An error raised for the status has the results as ``results``."""
        outcome = self.run(model, keywords, wants_duals=True)  # the results always offer them
        results = self._results(outcome)
        StaleFlagManager.mark_all_as_stale()
        error = outcome.error(results)
        has_point = bool(outcome.solution.get_number_of_solutions())
        stopped_early = outcome.result.status not in DEAD_ENDS
        # An early stop without a point is reported by its status, not by a failure to load.
        wanted = has_point if stopped_early else error is None
        if outcome.config.load_solutions and wanted:
            outcome.solution.load_solution()
        if error is not None:
            raise error
        return results

    def _results(self, outcome: Outcome) -> Results:
        results = TunableResults()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = outcome.config
        results.solver_log = outcome.log
        results.solution_loader = outcome.solution
        results.termination_condition = outcome.termination.condition
        if outcome.result.status is Status.OPTIMAL:
            results.solution_status = SolutionStatus.optimal
        elif outcome.is_feasible:
            results.solution_status = SolutionStatus.feasible
        elif outcome.solution.get_number_of_solutions():
            results.solution_status = SolutionStatus.infeasible
        results.incumbent_objective = outcome.incumbent
        results.timing_info.start_timestamp = outcome.started
        results.timing_info.wall_time = outcome.seconds
        for visibility, entries in ((0, outcome.figures()), (ADVANCED_OPTION, outcome.records())):
            for name, entry in entries.items():
                results.extra_info.declare(name, ConfigValue(visibility=visibility)).set_value(
                    entry
                )
        return results


class TunableSQP(TunableSolver):
    """The l1-merit SQP method with models of tunable accuracy."""

    name = "tunable_sqp"

    def available(self) -> Availability:
        return Availability.FullLicense

    def fitted(self, problem: Problem, settings: Settings) -> list[str]:
        return fitted_names(problem, settings) if settings.preset == "default" else []

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in pyomo_tunable.__version__.split(".") if part.isdigit())

    def algorithm(self, other_options: dict[str, Any]) -> Algorithm:
        for name in other_options:
            if not IPOPT_ONLY.fullmatch(name):
                raise unknown_option(name, f"{self.name} has no option '{name}'.")
        return sqp.solve


class TunableIpopt(TunableSolver):
    """IPOPT on the true functions of a model with TunableBlocks."""

    name = "tunable_ipopt"

    def available(self) -> Availability:
        return Availability.FullLicense if ipopt.version() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return ipopt.version()

    def title(self) -> str:
        return f"{self.name} ({ipopt.description()})"

    def algorithm(self, other_options: dict[str, Any]) -> Algorithm:
        if not self.available():
            raise ApplicationError(ipopt.INSTALL_HINT)
        typed = {name: ipopt.typed_option(name, given) for name, given in other_options.items()}
        return lambda problem, settings, observer: ipopt.solve(problem, settings, typed, observer)
