"""The Hock-Schittkowski problems of four or more variables with values only, beside SciPy.

    python -m benchmarks.no_gradients [SOLVER ...]

Needs the `ipopt` and `benchmarks` extras. Finished solves are kept in --results, so an interrupted
run goes on; delete that folder to measure again.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks import hock_schittkowski as hs

SOLVERS = ["cobyqa", "cobyla", "slsqp", "tunable_sqp"]
FEWEST_VARIABLES = 4


class Spent(Exception):
    """The budget of runs is used up."""


class Recorded:
    """A simulator that runs each distinct point once, and remembers the order."""

    def __init__(self, simulate: Callable[[np.ndarray], np.ndarray], budget: int) -> None:
        self._simulate, self._budget = simulate, budget
        self.runs: dict[tuple[float, ...], np.ndarray] = {}
        self.seconds = 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if (key := tuple(x)) not in self.runs:
            if len(self.runs) >= self._budget:
                raise Spent
            began = time.process_time()
            self.runs[key] = np.asarray(self._simulate(np.array(key)))
            self.seconds += time.process_time() - began
        return self.runs[key].copy()


def solve_with_scipy(
    method: str, value: Recorded, start: np.ndarray, bounds: Any, inequalities: int, rough: bool
) -> tuple[np.ndarray, bool]:
    """Minimises the first output; the next are at most 0, and the rest 0.

    For ``rough`` values, SLSQP gets a difference step and the others a last radius to match.
    """
    count, split = value(start).size, 1 + inequalities
    constraints = [
        {"type": kind, "fun": lambda x, rows=rows: -value(x)[rows]}
        for kind, rows in (("ineq", slice(1, split)), ("eq", slice(split, count)))
        if rows.start < rows.stop
    ]
    radius = 1e-4 if rough else 1e-6
    options = {
        "cobyqa": {"final_tr_radius": radius, "maxfev": 10**6, "feasibility_tol": 1e-6},
        "cobyla": {"tol": radius, "maxiter": 10**6, "catol": 1e-6},
        "slsqp": {"ftol": 1e-6 if rough else 1e-10, "eps": 1e-3 if rough else 1.5e-8},
    }
    try:
        found = optimize.minimize(
            lambda x: value(x)[0],
            start,
            method=method,
            bounds=optimize.Bounds(*bounds),
            constraints=constraints,
            options=options[method],
        )
    except Spent:
        return np.array(next(reversed(value.runs))), False
    return found.x, bool(found.success)


def run(name: str, solver: str, rough: bool) -> dict[str, Any] | None:
    """One solve: its runs in all, and until one was near the local minimum that it led to."""
    problem = hs.Problem(name)
    if problem.start.size < FEWEST_VARIABLES:
        return None
    value = Recorded(problem.printed if rough else problem.value, hs.MAX_EVALUATIONS)
    began = time.process_time()
    if solver == "tunable_sqp":
        x, _, status = hs.solve_model(hs.pyomo_model(problem, problem.start, value=value))
    else:
        bounds = (problem.lower, problem.upper)
        x, claimed = solve_with_scipy(
            solver, value, problem.start, bounds, problem.inequalities, rough
        )
        status = "optimal" if claimed else "failed"
    seconds = time.process_time() - began - value.seconds
    optimum = problem.optimum_near(np.clip(x, problem.lower, problem.upper))
    near = (n for n, y in enumerate(value.runs, 1) if problem.is_near(np.array(y), optimum))
    return {
        "evaluations": len(value.runs),
        "arrival": next(near, None),
        "status": status,
        "solved": problem.is_near(x, optimum),
        "seconds": seconds,
    }


def table_row(done: dict[str, Any], baseline: dict[str, Any]) -> str:
    """The counts, and the ratios over the problems that both solve."""
    both = [
        (run, baseline[n]) for n, run in done.items() if run["solved"] and baseline[n]["solved"]
    ]
    ratios = [
        hs.geometric_mean(
            [
                (ours[key] or ours["evaluations"]) / (theirs[key] or theirs["evaluations"])
                for ours, theirs in both
            ]
        )
        for key in ("arrival", "evaluations")
    ]
    solved = sum(run["solved"] for run in done.values())
    false = sum(run["status"] == "optimal" and not run["solved"] for run in done.values())
    own = 1e3 * np.median([run["seconds"] / run["evaluations"] for run in done.values()])
    return f"{solved} of {len(done)} | {false} | {ratios[0]:.2f} | {ratios[1]:.2f} | {own:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=SOLVERS, help=", ".join(SOLVERS))
    parser.add_argument("--results", type=Path, default=Path("build/no-gradients"))
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    def measured(solver: str, rough: bool) -> dict[str, Any]:
        path = arguments.results / f"{solver}-{'six-digits' if rough else 'exact'}.json"
        return hs.measure(path, hs.problem_names(), partial(run, solver=solver, rough=rough))

    print("| values | solver | solved | false claims | runs to 0.1% / COBYQA's ", end="")
    print("| runs in all / COBYQA's | own ms a run |\n" + "|---" * 7 + "|")
    for rough in (False, True):
        for solver in arguments.solvers:
            row = table_row(measured(solver, rough), measured("cobyqa", rough))
            print(f"| {'six digits' if rough else 'exact'} | {solver} | {row} |", flush=True)


if __name__ == "__main__":
    main()
