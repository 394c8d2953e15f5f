"""The Hock-Schittkowski problems behind simulators that misbehave, beside COBYQA.

    python -m benchmarks.dressed [DRESS ...]

Needs the `ipopt` and `benchmarks` extras. Finished solves are kept in --results, so an interrupted
run goes on; delete that folder to measure again.
"""

import argparse
import logging
import warnings
import zlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks import hock_schittkowski as hs
from benchmarks.dresses import DRESSES, Simulator
from benchmarks.no_gradients import Recorded, solve_with_scipy

SOLVERS = ["gradients", "values", "cobyqa"]
MOST_RUNS = 500


@cache
def undressed(name: str) -> tuple[hs.Problem, np.ndarray | None]:
    """The problem, and the answer that an independent solver finds from its start."""
    problem = hs.Problem(name)
    found = (solve(problem, problem.start)[0] for solve in hs.POLISHERS)
    return problem, next((x for x in found if problem.is_solved_by(x)), None)


def dressed(name: str, dress: str, seed: int) -> Simulator | None:
    p, answer = undressed(name)
    plain = Simulator(p.value, p.jacobian, p.start, p.lower, p.upper, p.inequalities)
    rng = np.random.default_rng([seed, zlib.crc32(f"{name} {dress}".encode())])
    return None if answer is None else DRESSES[dress](plain, answer, rng)


def is_least_infeasible(problem: hs.Problem, x: np.ndarray) -> bool:
    """Whether ``x`` is infeasible, and no point nearby lowers all of its violations by much."""
    rows = np.arange(1, problem.value(x).size)
    is_equality = rows > problem.inequalities

    def both_sides(outputs: np.ndarray) -> np.ndarray:
        return np.concatenate([outputs[rows], -outputs[rows[is_equality]]])

    levels, reach = both_sides(problem.value(x)), 1e-2 * np.maximum(np.abs(x), 1)
    missed = np.maximum(levels, 0)
    if missed.max() <= hs.VIOLATION:
        return False
    # The linear program of the largest share by which all violations can fall.
    found = optimize.linprog(
        np.append(np.zeros(x.size), -1),
        np.column_stack([both_sides(problem.jacobian(x)), missed]),
        missed - levels,
        bounds=[
            *zip(
                np.maximum(problem.lower - x, -reach),
                np.minimum(problem.upper - x, reach),
                strict=True,
            ),
            (0, 1),
        ],
    )
    return bool(found.success and found.x[-1] < 1e-3)


def judged(name: str, dress: str, solver: str, seed: int) -> dict[str, Any] | None:
    """One solve, judged on the undressed problem. An exception is the status "crash"."""
    if (simulator := dressed(name, dress, seed)) is None:
        return None
    problem, value = undressed(name)[0], Recorded(simulator.value, MOST_RUNS)
    x, start = simulator.start, simulator.start
    try:
        if solver == "cobyqa":
            bounds = (simulator.lower, simulator.upper)
            x, claimed = solve_with_scipy(
                solver, value, start, bounds, simulator.inequalities, rough=False
            )
            status = "optimal" if claimed else "failed"
        else:
            given = {"jacobian": simulator.jacobian} if solver == "gradients" else {}
            m = hs.pyomo_model(simulator, start, value=value, **given)
            x, _, status = hs.solve_model(m, max_evaluations=MOST_RUNS)
    except Exception:
        status = "crash"
    x = np.clip(x, problem.lower, problem.upper)
    solved = problem.is_roughly_solved_by(x)
    if status == "infeasible":
        misses = (problem.violation(problem.value(np.array(run))) for run in value.runs)
        is_false = min(misses) == 0 or not is_least_infeasible(problem, x)
    else:
        is_false = status == "unbounded" or (status == "optimal" and not solved)
    return {"evaluations": len(value.runs), "status": status, "solved": solved, "false": is_false}


def cell(done: dict[str, Any]) -> str:
    runs = list(done.values())
    solved = [run["evaluations"] for run in runs if run["solved"]]
    crashes = sum(run["status"] == "crash" for run in runs)
    false = sum(run["false"] for run in runs)
    return f"{len(solved)} | {false} | {crashes} | {hs.geometric_mean(solved):.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dresses", nargs="*", default=list(DRESSES), help=", ".join(DRESSES))
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stride", type=int, default=1, help="takes every so many problems")
    parser.add_argument("--results", type=Path, default=Path("build/dressed"))
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    print("| dress | solver | problems | solved | false verdicts | crashes | runs |")
    print("|---" * 7 + "|")
    for dress in arguments.dresses:
        for solver in arguments.solvers:
            done = hs.measure(
                arguments.results / f"{dress}-{solver}-{arguments.seed}.json",
                hs.problem_names()[:: arguments.stride],
                partial(judged, dress=dress, solver=solver, seed=arguments.seed),
            )
            print(f"| {dress} | {solver} | {len(done)} | {cell(done)} |", flush=True)


if __name__ == "__main__":
    main()
