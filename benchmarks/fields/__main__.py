"""Runs the rows that have no result yet, each in a process of its own, and prints the tables.

python -m benchmarks.fields [--again] [NAME ...]
"""

import argparse
import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.fields.growth import CELLS, STEADY, growth, steady
from benchmarks.fields.peers import PEERS
from benchmarks.fields.problems import CASES
from benchmarks.fields.race import STARTS, race

# The most that a run may take, in fine forward and adjoint runs.
CAP = 150.0
RESULTS = Path(__file__).resolve().parents[1] / "results" / "fields.json"

ROWS: dict[str, tuple[Callable[..., Any], tuple[Any, ...]]] = {
    **{name: (race, (name, CAP)) for name in CASES},
    **{f"growth {cells} {power}": (growth, (cells, power)) for power in (1, 2) for cells in CELLS},
    **{f"{name}: {kind}": (steady, (name, kind)) for name in STEADY for kind in ("default", None)},
}


def table(heads: list[str], rows: list[list[Any]]) -> None:
    """Prints Markdown."""
    for row in (heads, ["---"] * len(heads), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def units(timing: Any, unit: float) -> str:
    """A time, which is a lower bound if the run did not reach the accuracy."""
    return f"{'' if timing[1] else '>'}{timing[0] / unit:.1f}"


def print_race(results: dict[str, Any]) -> None:
    """The times to equal accuracy, our share of the best peer's, and our whole solves."""
    races = {name: results[name] for name in CASES if name in results}
    rows = [
        [name, f"{row['controls']:,}", f"{row['unit']:.2f}", row["ours, runs"]]
        + [f"**{units(row['ours'], row['unit'])}**", units(row["alone"], row["unit"])]
        + [
            " / ".join(units(timing, row["unit"]) for timing in row.get(peer, [])) or "-"
            for peer in (*PEERS, "kept")
        ]
        for name, row in races.items()
    ]
    heads = ["problem", "controls", "unit, s", "our fine runs", "ours", "ours, no coarse tape"]
    table([*heads, *PEERS, "best peer, our solvers"], rows)
    for peers, (index, start) in product((PEERS, ["kept"]), enumerate(STARTS)) if races else ():
        shares = [
            row["ours"][0] / min(row[peer][index][0] for peer in peers if peer in row)
            for row in races.values()
        ]
        print(
            f"Our share of the best of {', '.join(peers)}, {start}: {geometric_mean(shares):.2f}\n"
        )
    rows = [
        [name]
        + [
            f"{each['status']}, {each['fom_solves']} runs, {each['seconds'] / row['unit']:.0f}"
            for each in (row["ours, whole"], row["alone, whole"])
        ]
        for name, row in races.items()
    ]
    table(["problem", "with the coarse tape", "without"], rows)


def print_others(results: dict[str, Any]) -> None:
    """The growth, and the default surrogate beside none."""
    rows = [
        [
            f"{r['controls']:,}",
            "uniform" if name.endswith("1") else "graded",
            r["status"],
            r["fom_solves"],
        ]
        + [f"{r[key]:.2f}" for key in ("unit", "seconds")]
        + [f"{r[key]:.0f}" for key in ("tape", "peak")]
        for name, r in results.items()
        if name.startswith("growth")
    ]
    table(
        ["controls", "mesh", "status", "fine runs", "unit, s", "solve, s", "tape, MB", "solve, MB"],
        rows,
    )
    rows = []
    for name in STEADY:
        if all(pair := [results.get(f"{name}: {kind}", {}) for kind in ("default", None)]):
            cells = [f"{r['status']}, {r['fom_solves']} solves, {r['seconds']:.1f} s" for r in pair]
            rows.append([name, *cells, f"{pair[0]['seconds'] / pair[1]['seconds']:.2f}"])
    table(["problem", "default", "`surrogate=None`", "ratio"], rows)


def main() -> None:
    """The command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the rows whose names begin so")
    parser.add_argument("--again", action="store_true", help="replace the results that there are")
    parser.add_argument("--results", type=Path, default=RESULTS)
    given = parser.parse_args()
    results = json.loads(given.results.read_text()) if given.results.exists() else {}
    for name, (function, arguments) in ROWS.items():
        if name.startswith(tuple(given.names or [""])) and (given.again or name not in results):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results[name] = process.submit(function, *arguments).result()
            given.results.parent.mkdir(parents=True, exist_ok=True)
            given.results.write_text(json.dumps(results, indent=1))
    results = {name: results[name] for name in ROWS if name in results}
    print_race(results)
    print_others(results)


if __name__ == "__main__":
    main()
