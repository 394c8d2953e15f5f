"""Solves other people's models with tunable_sqp and with IPOPT, and compares verdicts and times.

    python -m benchmarks.models ['cops/*' ...] [--again tunable_sqp] [--baselines tunable_ipopt]

Results are kept, so a run resumes. Each measurement has a process of its own.
"""

import argparse
import fnmatch
import json
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from tqdm import tqdm

from benchmarks.models import plain_ipopt
from benchmarks.models.cases import CASES, measure
from pyomo_tunable.solvers.ipopt import driver

OURS, BASELINES = "tunable_sqp", [plain_ipopt.NAME, "tunable_ipopt"]
SOLVERS = [OURS, *BASELINES]
FALSE_VERDICTS = ("unconfirmed", "infeasible", "unbounded")
# A case that takes less than this many seconds is repeated, and counts with its best time.
BRIEF = 0.5
LARGE = 1000

Results = dict[str, dict[str, Any]]


def best_of(name: str, solver: str, time_limit: float, repeats: int) -> dict[str, Any]:
    runs = [measure(name, solver, time_limit)]
    while len(runs) < repeats and runs[-1]["seconds"] < BRIEF:
        runs.append(measure(name, solver, time_limit))
    return min(runs, key=lambda run: run["seconds"])


def ratio(ours: dict[str, Any], ipopt: dict[str, Any]) -> float | None:
    """Our time over IPOPT's, if both solved the case."""
    both = ours["verdict"] == ipopt["verdict"] == "optimal"
    return ours["seconds"] / ipopt["seconds"] if both else None


def print_case(name: str, ours: dict[str, Any], ipopt: dict[str, Any]) -> None:
    cells = [name, ours["variables"]]
    for run in (ours, ipopt):
        outcome = f"{run['objective']:.7g}" if run["verdict"] == "optimal" else run["verdict"]
        cells += [outcome, run["iterations"], f"{run['seconds']:.3f}"]
    share = ratio(ours, ipopt)
    print("|", " | ".join(map(str, cells)), f"| {share:.2f} |" if share else "| |", flush=True)


def print_summary(names: list[str], ours: Results, ipopt: Results) -> None:
    print(
        "\n| models | cases | solved | by IPOPT | false verdicts | by IPOPT | time / IPOPT's ",
        end="",
    )
    print("| worst |\n" + "|---" * 8 + "|")
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.split("/")[0], []).append(name)
    groups[f"above {LARGE:,} variables"] = [n for n in names if ours[n]["variables"] > LARGE]
    for title, group in (groups | {"all": names}).items():
        counts = [
            sum(results[name]["verdict"] in verdicts for name in group)
            for verdicts in (("optimal",), FALSE_VERDICTS)
            for results in (ours, ipopt)
        ]
        shares = [share for name in group if (share := ratio(ours[name], ipopt[name]))]
        times = f"{statistics.geometric_mean(shares):.2f} | {max(shares):.2f}" if shares else "|"
        print("|", " | ".join(map(str, [title, len(group), *counts, times])), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*", default=["*"], help="of the cases' names")
    parser.add_argument("--again", nargs="+", choices=SOLVERS, default=[], help="measure anew")
    parser.add_argument("--baselines", nargs="+", choices=BASELINES, default=BASELINES)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--repeats", type=int, default=3, help="of a brief case")
    parser.add_argument("--results", type=Path, default=Path("benchmarks/results/models.json"))
    arguments = parser.parse_args()
    names = [n for n in CASES if any(fnmatch.fnmatch(n, pattern) for pattern in arguments.patterns)]
    if not names:
        parser.error(f"No case has such a name. The cases are {', '.join(CASES)}.")
    path = arguments.results
    path.parent.mkdir(parents=True, exist_ok=True)
    done: dict[str, Results] = {solver: {} for solver in SOLVERS}
    done |= json.loads(path.read_text()) if path.exists() else {}
    solvers = [OURS, *arguments.baselines]
    for solver in solvers:  # loads the libraries, for every process to inherit
        measure("idaes/heater", solver, arguments.time_limit)
    for name in tqdm(names, disable=None):
        for solver in solvers:
            if name not in done[solver] or solver in arguments.again:
                with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as fresh:
                    task = name, solver, arguments.time_limit, arguments.repeats
                    done[solver][name] = fresh.submit(best_of, *task).result()
                path.with_suffix(".part").write_text(json.dumps(done))
                path.with_suffix(".part").replace(path)
    for baseline in arguments.baselines:
        with plain_ipopt.at_its_defaults() if baseline == plain_ipopt.NAME else nullcontext():
            print(f"\n{baseline}: {driver.description()}\n")
        print("| case | variables | objective | iterations | seconds | IPOPT's ", end="")
        print("| iterations | seconds | time / IPOPT's |\n" + "|---" * 9 + "|")
        for name in names:
            print_case(name, done[OURS][name], done[baseline][name])
        print_summary(names, done[OURS], done[baseline])


if __name__ == "__main__":
    main()
