"""Compares the ladder with full accuracy throughout, and with solving coarsely and restarting.

    python -m benchmarks.ladders [CASE ...] [--quick]

Needs the `benchmarks` extra. The baselines are kept in --results; delete it to measure them again.
"""

import argparse
import json
import logging
import warnings
import zlib
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks.ladders import dynamics, meshes, methods, systems
from benchmarks.ladders.case import Case
from benchmarks.ladders.methods import Outcome, Solve

CASES: dict[str, Callable[[], Case]] = {
    make.__name__: make
    for make in (
        meshes.chip_meshes,
        meshes.bracket,
        meshes.chip_conjugate_gradients,
        meshes.chip_scatter,
        meshes.chip_gaussian_process,
        meshes.reduced_basis,
        dynamics.oscillator,
        dynamics.batch_reactor,
        systems.sellar,
        meshes.fin_shape,
        meshes.thermal_blocks,
        meshes.chip_gaussian_process_values,
        dynamics.golf,
        dynamics.golf_in_wind,
        dynamics.burner_tolerance,
        dynamics.burner_mechanisms,
        systems.beam,
        systems.queue,
    )
}
COLUMNS = (
    "model",
    "gradients",
    "full accuracy, in runs",
    "declared / full",
    "declared / restart",
    "measured / full",
    "measured / restart",
    "other units / own",
    "truthful",
)


def kept(path: Path, solve: Callable[[], Outcome | None]) -> Outcome | None:
    """The outcome that the file holds, or else a new one."""
    if not path.exists():
        outcome = solve()
        path.write_text(json.dumps(outcome and asdict(outcome)))
    fields = json.loads(path.read_text())
    return fields and Outcome(**fields)


def row(name: str, folder: Path, with_clock: bool, with_units: bool) -> dict[str, Any]:
    """One case's entries, by column."""
    case = CASES[name]()
    costs, solve = methods.declared_costs(case), Solve(case)
    ours = [solve.outcome(solve.ladder(costs))]
    # The baselines are told which tolerance will do.
    tolerance = min(solve.fidelities) if case.kind == "tolerance" else 0.0
    full, restart = (
        kept(folder / f"{name}-{way.__name__}-{tolerance:g}.json", partial(way, case, tolerance))
        for way in (methods.at_full_accuracy, methods.restarted)
    )
    assert full is not None
    one_run = Solve(case)
    one_run.at(methods.truth(case, tolerance))["value"](np.array(full.x))
    entries = [
        name.replace("_", " "),
        "yes" if case.has_gradients else "no",
        full.work / sum(one_run.spent),
    ]
    if with_clock:
        solve = Solve(case)
        ours.append(solve.outcome(solve.ladder(None)))
    for outcome in (ours[0], ours[-1]):
        entries += [outcome.work / full.work, outcome.work / (restart or full).work]
    entries.append(1.0)
    if with_units:
        random = np.random.default_rng(zlib.crc32(name.encode()))
        count = len(case.simulate(np.array(case.start), case.fidelities[0])[0])
        inputs, outputs = (
            10.0 ** random.integers(-3, 4, size) for size in (len(case.start), count)
        )
        if case.builder is None:  # whose surrogates are in the case's own units
            solve = Solve(case, (inputs, outputs))
            ours.append(solve.outcome(solve.ladder(costs)))
            entries[-1] = ours[-1].work / ours[0].work
    wrong = [
        outcome.reason.replace("optimal", "wrong")
        for outcome in ours
        if outcome.reason != "optimal" or not methods.is_right(case, outcome.x, full.x)
    ]
    return dict(zip(COLUMNS, [*entries, ", ".join(wrong) or "yes"], strict=True))


def show(cells: Any) -> None:
    """Prints a row of a Markdown table."""
    texts = [cell if isinstance(cell, str) else f"{cell:.{2 * (cell < 5)}f}" for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--results", type=Path, default=Path("build/ladders"))
    parser.add_argument("--quick", action="store_true", help="only with declared costs")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    show(COLUMNS)
    print("|---" * len(COLUMNS) + "|")
    rows = []
    for name in arguments.cases:
        rows.append(row(name, arguments.results, *[not arguments.quick] * 2))
        show(rows[-1].values())
    means = [geometric_mean(entries[column] for entries in rows) for column in COLUMNS[2:-1]]
    show(["geometric mean", "", *means, ""])


if __name__ == "__main__":
    main()
