"""An outcome as Pyomo's ``SolverResults``."""

from collections.abc import Collection
from typing import Any

from pyomo.core import Model, maximize, minimize
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults
from pyomo.opt.results.container import ScalarData, ignore

from pyomo_tunable.report.text import encodable
from pyomo_tunable.result import Status
from pyomo_tunable.solvers.outcome import Outcome

SOLUTION_STATUSES = {
    Status.OPTIMAL: SolutionStatus.optimal,
    Status.INFEASIBLE: SolutionStatus.infeasible,
    Status.UNBOUNDED: SolutionStatus.unbounded,
}


class LegacyResults(SolverResults):
    """Pyomo's results, which a notebook shows as the summary of the solve."""

    def __str__(self) -> str:
        return encodable(super().__str__())

    def _repr_html_(self) -> str:
        return self.solver.summary._repr_html_()

    def hand_solution_to(self, model: Any) -> None:
        """Moves the solution to ``model.solutions``, where every legacy solver leaves it."""
        if isinstance(model, Model):
            model.solutions.clear(clear_symbol_maps=False)
            model.solutions.add_symbol_map(self._smap)
            model.solutions.add_solution(self.solution(0), id(self._smap))
            model.solutions.index = 0
        self.solution.clear()
        self._smap: SymbolMap | None = None


class _Unwritten(ScalarData):
    """An attribute of the results that is left out when they are written as YAML or JSON."""

    def _repn_(self, option: Any) -> Any:
        return ignore


def legacy_results(outcome: Outcome, suffixes: Collection[str]) -> LegacyResults:
    """The results, with a solution that holds the model's import suffixes and ``suffixes``."""
    results, translation = LegacyResults(), outcome.translation
    problem, solver = results.problem.add(), results.solver.add()
    problem.name = translation.model.name
    problem.number_of_objectives = int(translation.has_objective)
    problem.number_of_constraints = len(translation.rows)
    problem.number_of_variables = problem.number_of_continuous_variables = len(translation.places)
    problem.sense = minimize if translation.sign > 0 else maximize
    if outcome.incumbent is not None:
        problem["upper_bound" if translation.sign > 0 else "lower_bound"] = outcome.incumbent

    solver.name = outcome.summary.solver
    solver.status = outcome.termination.health
    solver.termination_condition = outcome.termination.legacy
    solver.termination_message = outcome.message
    solver.time = solver.wallclock_time = outcome.seconds
    for name, figure in outcome.figures().items():
        solver[name] = figure
    for name, record in outcome.records().items():
        dict.__setitem__(solver, name.capitalize(), _Unwritten(record))

    results._smap = results._smap_id = None
    if outcome.solution.get_number_of_solutions():
        results._smap = SymbolMap()
        results.solution.insert(_solution(outcome, suffixes, results._smap))
    return results


def _solution(outcome: Outcome, suffixes: Collection[str], symbols: SymbolMap) -> Solution:
    def unique(name: str) -> str:
        """Components of other models may share a name."""
        return f"{name}#{len(symbols.bySymbol)}" if name in symbols.bySymbol else name

    solution = Solution()
    solution.status = SOLUTION_STATUSES.get(outcome.result.status, SolutionStatus.bestSoFar)
    solution.message, solution.gap = outcome.message, None
    variables, constraints = solution.variable, solution.constraint
    translation = outcome.translation
    for (variable, number), (_, place) in zip(
        outcome.solution.values(), translation.places, strict=True
    ):
        known = place < len(translation.names)
        name = unique(translation.names[place] if known else variable.name)
        symbols.byObject[id(variable)], symbols.bySymbol[name] = name, variable
        variables[name] = {"Value": number}
    declared = dict(active_import_suffix_generator(translation.model))
    found = outcome.solution.suffixes if suffixes or declared else {}
    for name in sorted({*suffixes, *declared}):
        section = constraints if name == "dual" else variables
        # Pyomo's results spell these two with a capital.
        key = name.capitalize() if name in ("dual", "rc") else name
        for component, number in found.get(name, {}).items():
            symbol = symbols.getSymbol(component, lambda given: unique(given.name))
            section.setdefault(symbol, {})[key] = number
    return solution
