"""Runs the rows that have no result yet, each in a process of its own, and prints the tables.

python -m benchmarks.fields [--again] [NAME ...]
"""

import argparse
import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.fields.growth import CELLS, STEADY, growth, steady
from benchmarks.fields.peers import PEERS
from benchmarks.fields.problems import CASES
from benchmarks.fields.race import STARTS, plain_peers, race

# The most that a run may take, in fine forward and adjoint runs.
CAP = 150.0
RESULTS = Path(__file__).resolve().parents[1] / "results" / "fields.json"

ROWS: dict[str, tuple[Callable[..., Any], tuple[Any, ...]]] = {
    **{name: (race, (name, CAP)) for name in CASES},
    **{f"pyadjoint {name}": (plain_peers, (name, CAP)) for name in CASES},
    **{f"growth {cells} {power}": (growth, (cells, power)) for power in (1, 2) for cells in CELLS},
    **{
        f"steady {name}: {kind}": (steady, (name, kind))
        for name in STEADY
        for kind in ("default", None)
    },
}


def table(heads: list[str], rows: list[list[Any]]) -> None:
    """Prints Markdown."""
    for row in (heads, ["---"] * len(heads), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def units(timing: Any, unit: float) -> str:
    """A time, which is a lower bound if the run did not reach the accuracy."""
    return f"{'' if timing[1] else '>'}{timing[0] / unit:.1f}"


def both(timings: Any, unit: float) -> str:
    """The times from a cold start and from the coarse optimum."""
    return " / ".join(units(timing, unit) for timing in timings) or "-"


def print_race(results: dict[str, Any]) -> None:
    """The times to equal accuracy, our share of the best peer's, and our whole solves."""
    races = {name: results[name] for name in CASES if name in results}
    plain = {name: results[key] for name in races if (key := f"pyadjoint {name}") in results}
    rows = [
        [name, f"{row['controls']:,}", f"{row['unit']:.2f}", row["ours, runs"]]
        + [units(row["ours"], row["unit"]), both(row["kept"], row["unit"])]
        + [
            both(plain[name].get(p, []), plain[name]["unit"]) if name in plain else ""
            for p in PEERS
        ]
        for name, row in races.items()
    ]
    heads = ["problem", "controls", "unit, s", "our fine runs", "ours", "best peer, our solvers"]
    table([*heads, *PEERS], rows)

    def share(name: str, other: dict[str, Any], peers: Any, start: int) -> float:
        best = min(other[peer][start][0] for peer in peers if peer in other)
        return (races[name]["ours"][0] / races[name]["unit"]) / (best / other["unit"])

    rows = [
        [label]
        + [
            f"{geometric_mean(share(name, row, peers, start) for name, row in others.items()):.2f}"
            for start in range(len(STARTS))
        ]
        for label, others, peers in (("our solvers", races, ["kept"]), ("pyadjoint", plain, PEERS))
        if others
    ]
    table(["our time as a share of the best peer's, whose tape is run by", *STARTS], rows)

    rows = []
    for name, row in races.items():
        ours, alone = row["ours, whole"], row["alone, whole"]
        rows.append(
            [name, ours["status"], ours["coarse_solves"]]
            + [f"{ours['fom_solves']} / {alone['fom_solves']}"]
            + [f"{ours['seconds'] / row['unit']:.0f}", f"{row['ours'][0] / row['alone'][0]:.2f}"]
            + [f"{ours['seconds'] / alone['seconds']:.2f}"]
        )
    heads = ["problem", "status", "coarse runs", "fine runs, with / without", "whole solve"]
    table([*heads, "ratio to equal accuracy", "ratio of whole solves"], rows)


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
        if all(pair := [results.get(f"steady {name}: {kind}", {}) for kind in ("default", None)]):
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
