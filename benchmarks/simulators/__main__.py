"""Runs until each solver returns. Ours gets no option; peers get the unit box and scaled outputs.

    python -m benchmarks.simulators [CASE ...]

Needs the `benchmarks` extra, and ngspice.
"""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import dfols
import numpy as np
import pyomo.environ as pyo

from benchmarks.hock_schittkowski import geometric_mean, measure
from benchmarks.no_gradients import Recorded, solve_with_scipy
from benchmarks.simulators.cases import CASES, Case
from pyomo_tunable import LowFidelity, TunableBlock

BUDGET = 600
SOLVERS = ("ours", "ours with the cheap model", "cobyqa", "dfo-ls")
# An answer is right within this share of the best objective found, and of each limit.
GAP, VIOLATION = 1e-3, 1e-4


def solve_with_ours(case: Case, value: Recorded, cheap: bool) -> tuple[np.ndarray, str]:
    m = pyo.ConcreteModel()
    bounds = dict(enumerate(zip(case.lower, case.upper, strict=True)))
    m.x = pyo.Var(range(len(case.start)), initialize=dict(enumerate(case.start)), bounds=bounds)
    names = range(value(np.array(case.start, dtype=float)).size)
    m.box = TunableBlock(m.x, names, value, surrogate=LowFidelity(case.cheap) if cheap else None)
    outputs = m.box.outputs
    m.cost = pyo.Objective(expr=sum(y**2 for y in outputs.values()) if case.is_fit else outputs[0])
    m.limits = pyo.Constraint(names[1 : 1 + len(case.limits)], rule=lambda m, i: outputs[i] <= 0)
    found = pyo.SolverFactory("tunable_sqp").solve(m, max_evaluations=BUDGET - 1).solver
    return np.array([x.value for x in m.x.values()]), found.reason


def solve_with_peer(case: Case, value: Recorded, solver: str) -> tuple[np.ndarray, str]:
    lower, width = np.array(case.lower), np.subtract(case.upper, case.lower)
    start, box = (case.start - lower) / width, (np.zeros(lower.size), np.ones(lower.size))
    if solver == "dfo-ls":
        found = dfols.solve(
            lambda u: value(lower + u * width), start, bounds=box, rhoend=1e-6, maxfun=BUDGET
        )
        return lower + found.x * width, "optimal" if found.flag == 0 else "failed"
    sizes = np.abs([rated(case, value(lower + start * width))[0], *case.limits])
    scaled = Recorded(lambda u: rated(case, value(lower + u * width)) / sizes, BUDGET)
    u, claimed = solve_with_scipy(solver, scaled, start, box, len(case.limits), rough=False)
    return lower + u * width, "optimal" if claimed else "failed"


def rated(case: Case, outputs: np.ndarray) -> np.ndarray:
    """The objective, and then the constraints."""
    return np.array([outputs @ outputs]) if case.is_fit else outputs


def run(case: Case, solver: str) -> dict[str, Any] | None:
    if solver == "dfo-ls" and not case.is_fit:
        return None
    value = Recorded(case.value, BUDGET + 1)
    if solver.startswith("ours"):
        x, status = solve_with_ours(case, value, cheap=solver != "ours")
    else:
        x, status = solve_with_peer(case, value, solver)
    objective, *constraints = rated(case, case.value(x))
    is_feasible = bool((np.divide(constraints, case.limits) <= VIOLATION).all())
    return {
        "runs": len(value.runs),
        "status": status,
        "objective": objective if is_feasible else np.inf,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--results", type=Path, default=Path("build/simulators"))
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    def measured(solver: str) -> dict[str, dict[str, Any]]:
        path = arguments.results / f"{solver}.json"
        return measure(path, arguments.cases, lambda name: run(CASES[name], solver))

    done = {solver: measured(solver) for solver in SOLVERS}
    print(f"| case | {' | '.join(SOLVERS)} |\n" + "|---" * (1 + len(SOLVERS)) + "|")
    for name in arguments.cases:
        runs = [done[solver].get(name) for solver in SOLVERS]
        best = min(found["objective"] for found in runs if found)
        print(f"| {name} | {' | '.join(_cell(found, best) if found else '' for found in runs)} |")
    ratios = [
        geometric_mean(
            [found["runs"] / done["cobyqa"][name]["runs"] for name, found in runs.items()]
        )
        for runs in done.values()
    ]
    print(f"| runs / COBYQA's | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |")


def _cell(found: dict[str, Any], best: float) -> str:
    gap = float((found["objective"] - best) / abs(best))
    remarks = [found["status"]] * (found["status"] != "optimal") + [f"{gap:.1%} above"] * (
        gap > GAP
    )
    return ", ".join([str(found["runs"]), *remarks])


if __name__ == "__main__":
    main()
