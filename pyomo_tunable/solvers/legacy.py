"""The solvers in the interface of ``pyomo.environ.SolverFactory``.

Pyomo's own wrapper for that keeps a call's options for the next call, refuses ``logfile`` and every
keyword that it does not know, and drops the counts. This one does none of the three.
"""

import logging
from collections.abc import Mapping
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt.base.solvers import OptSolver
from pyomo.scripting.solve_config import default_config_block

from pyomo_tunable.result import Status
from pyomo_tunable.solvers.interface import TunableIpopt, TunableSolver, TunableSQP
from pyomo_tunable.solvers.legacy_results import LegacyResults, legacy_results
from pyomo_tunable.solvers.options import Config
from pyomo_tunable.translation.collection import paused_collection

logger = logging.getLogger("pyomo_tunable")

# Wrappers pass these to any solver. They concern files and executables, of which there are none.
WITHOUT_EFFECT = {
    "add_options",
    "executable",
    "export_nonlinear_variables",
    "file_determinism",
    "io_options",
    "keepfiles",
    "output_fixed_variable_bounds",
    "save_results",
    "skip_trivial_constraints",
    "solnfile",
    "solver_io",
    "use_signal_handling",
    "validate",
    "warmstart",
    "writer_config",
}


class LegacySolver:
    """A solver with ``options``, whose ``solve`` returns ``SolverResults``."""

    engine: type[TunableSolver]

    def __init__(self, **keywords: Any) -> None:
        self._solver = self.engine(raise_exception_on_nonoptimal_result=False)
        self.name = self._solver.name
        # The factory would hide an error raised here, so the options are checked by the solve.
        self.options: Any = Bunch()
        self.options.update(_flattened(keywords))

    @property
    def config(self) -> Config:
        """The configuration that ``options`` and the keywords of ``solve`` override."""
        return self._solver.config

    def solve(self, model: Any, **keywords: Any) -> LegacyResults:
        """Solves the model, and loads the best point whatever the status, unless told not to."""
        suffixes = keywords.pop("suffixes", None) or ()
        report_timing = keywords.pop("report_timing", False)
        stored = {name: given for name, given in self.options.items() if given is not None}
        options = {"solver_options": stored, **_flattened(keywords)}
        outcome = self._solver.run(model, options, wants_duals="dual" in suffixes)
        with paused_collection():
            results = legacy_results(outcome, suffixes)
        status, comm = outcome.result.status, outcome.translation.problem.comm
        if comm is None or comm.rank == 0:
            if report_timing:
                print(f"{outcome.seconds:10.2f} seconds required for {self.name}")
            if status is not Status.OPTIMAL and outcome.config.load_solutions:
                message = outcome.message
                logger.warning("%s ended as '%s'. %s", self.name, outcome.summary.reason, message)
        if outcome.config.load_solutions and len(results.solution):
            StaleFlagManager.mark_all_as_stale()
            outcome.solution.load_solution()
            results.hand_solution_to(model)
        if (error := outcome.error(results)) is not None:
            raise error
        return results

    def available(self, exception_flag: bool = True) -> bool:
        """Whether the solver can run. With ``exception_flag``, says what to install if not."""
        if exception_flag:
            self._solver.algorithm({})
        return bool(self._solver.available())

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Adds to ``options``, from a mapping or from text such as ``"tol=1e-8 max_iter=20"``."""
        self.options.update(_as_dict(options))

    def version(self) -> tuple[int, ...]:
        return self._solver.version()

    def license_is_valid(self) -> bool:
        return self.available(exception_flag=False)

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def default_variable_value(self) -> None:
        return None

    def config_block(self, init: bool = False) -> Any:
        """The options of the ``pyomo solve`` command."""
        return default_config_block(self, init)[0]

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def __bool__(self) -> bool:
        return self.available(exception_flag=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass


class LegacySQP(LegacySolver):
    """``SolverFactory("tunable_sqp")``."""

    engine = TunableSQP


class LegacyIpopt(LegacySolver):
    """``SolverFactory("tunable_ipopt")``."""

    engine = TunableIpopt


def _as_dict(options: Any) -> dict[str, Any]:
    if isinstance(options, str):
        return OptSolver._options_string_to_dict(options)
    return dict(options or {})


def _flattened(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The options among the keywords, in one dict. A keyword that is ``None`` was not given."""
    given = {
        name: setting
        for name, setting in keywords.items()
        if name not in WITHOUT_EFFECT and setting is not None
    }
    groups = [given.pop(name, None) for name in ("solver_options", "options", "options_string")]
    return {name: setting for group in groups for name, setting in _as_dict(group).items()} | given
