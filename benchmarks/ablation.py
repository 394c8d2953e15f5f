"""Switches off one safeguard at a time, and shows what is lost.

    python -m benchmarks.ablation [SAFEGUARD ...]

A safeguard runs on the suites in which it can act. Needs the `ipopt`, `test` and `benchmarks`
extras. Finished solves are kept in --results.
"""

import argparse
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import dressed
from benchmarks import hock_schittkowski as hs
from benchmarks.dresses import DRESSES
from benchmarks.ladders import methods
from benchmarks.ladders.__main__ import CASES
from benchmarks.models.cases import measure as solve_others_model
from benchmarks.traps import TRAPS, escapes
from pyomo_tunable.sqp.accuracy.rules import ModelRules
from pyomo_tunable.sqp.presets import PRESETS

MOST_EVALUATIONS = 200
SECONDS = 10.0
MODELS = [
    *(
        f"idaes/{unit}"
        for unit in ("cstr", "gibbs_reactor", "flash", "exchanger", "tray", "flowsheet")
    ),
    *(f"dae/{name}" for name in ("car", "path_constraint", "kinetics")),
    *(f"pynumero/{name}" for name in ("exchanger_30", "grey_outputs", "grey_residuals", "tank")),
    *(f"cops/{name}" for name in ("chain_1000", "rocket_1000")),
]
LADDERS = "chip_meshes bracket chip_conjugate_gradients reduced_basis batch_reactor sellar golf"

Suite = tuple[list[str], Callable[[str], dict[str, Any] | None]]


def on_hock_schittkowski(row: str, first: int, stride: int) -> Suite:
    def run(name: str) -> dict[str, Any] | None:
        found = hs.judged(hs.Problem(name), row)
        return found and found | {"solved": found["solved"] and found["status"] == "optimal"}

    return hs.problem_names()[first::stride], run


def in_dresses(solver: str, stride: int) -> Suite:
    """Each problem in one dress, taken in turn. Any status but a false one counts."""
    names, dresses = hs.problem_names()[::stride], list(DRESSES)

    def run(name: str) -> dict[str, Any] | None:
        found = dressed.judged(name, dresses[names.index(name) % len(dresses)], solver, seed=1)
        return found and found | {"solved": found["solved"] and not found["false"]}

    return names, run


def ladder(name: str) -> dict[str, Any]:
    case = CASES[name]()
    solve = methods.Solve(case)
    found = solve.outcome(solve.ladder(methods.declared_costs(case)))
    return {"solved": found.reason == "optimal", "evaluations": found.work}


def others_model(name: str) -> dict[str, Any]:
    found = solve_others_model(name, "tunable_sqp", SECONDS)
    return {"solved": found["verdict"] == "optimal", "evaluations": 1 + found["iterations"]}


def trap(name: str) -> dict[str, Any]:
    solved, evaluations = escapes(name)
    return {"solved": solved, "evaluations": max(evaluations, 1)}


def suites_for(place: str) -> dict[str, Suite]:
    if place == "interpolates":
        return {"six digits": on_hock_schittkowski("six-digits", 0, 9)}
    if hasattr(ModelRules, place):
        rows = ("quadratic", "bound-too-large", "bias")
        return {row: on_hock_schittkowski(row, first, 5) for first, row in enumerate(rows)} | {
            "ladders": (LADDERS.split(), ladder),
            "dressed values": in_dresses("values", 8),
        }
    return {
        "random units": on_hock_schittkowski("random-units", 0, 1),
        "differences": on_hock_schittkowski("differences", 0, 3),
        "dressed": in_dresses("gradients", 1),
        "dressed values": in_dresses("values", 8),
        "traps": (list(TRAPS), trap),
        "others' models": (MODELS, others_model),
    }


@contextmanager
def without(name: str) -> Iterator[None]:
    every = PRESETS["default"]
    PRESETS["default"] = [safeguard for safeguard in every if safeguard.name != name]
    try:
        yield
    finally:
        PRESETS["default"] = every


def loss(kept: dict[str, Any], dropped: dict[str, Any]) -> str:
    """The change in the problems solved, and in the evaluations of those that both solve."""
    both = [name for name, run in kept.items() if run["solved"] and dropped[name]["solved"]]
    ratio = hs.geometric_mean([dropped[n]["evaluations"] / kept[n]["evaluations"] for n in both])
    change = sum(dropped[name]["solved"] - run["solved"] for name, run in kept.items())
    return f"{change:+d} solved, {ratio - 1:+.0%}"


def main() -> None:
    places = {safeguard.name: safeguard.place for safeguard in PRESETS["default"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(places), help=", ".join(places))
    parser.add_argument("--results", type=Path, default=Path("build/ablation"))
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    hs.MAX_EVALUATIONS = dressed.MOST_RUNS = MOST_EVALUATIONS

    def measured(name: str, title: str, suite: Suite) -> dict[str, Any]:
        with without(name):
            return hs.measure(arguments.results / f"{name}-{title}.json", *suite)

    print("| without | change |\n|---|---|")
    for name in arguments.names:
        cells = [
            f"{title}: {loss(*map(partial(measured, title=title, suite=suite), ('none', name)))}"
            for title, suite in suites_for(places[name]).items()
        ]
        print(f"| `{name}` | {'; '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
