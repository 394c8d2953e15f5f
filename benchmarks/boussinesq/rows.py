"""Which runs the benchmark consists of, and the folder that keeps the finished ones."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

PAPER_CASES = {10: (2000.0, 6), 100: (20000.0, 10), 200: (40000.0, 10)}
"""The Grashof number and the refinement for each of the paper's Reynolds numbers."""

PAPER_METHODS = ("newton-cg", "sqp", "paper-rom", "tunable_sqp", "ipopt", "ipopt-exact")
TIMED_METHODS = ("tunable_sqp", "ipopt-exact", "ipopt-coarse", "cold-solve")
ROUNDS = ("", "-round2", "-round3")
"""The timed methods take turns this often, so that a drift in the machine's speed hits them all."""

MESH_STUDY = (5, 10, 16)


@dataclass(frozen=True)
class Row:
    """One run. Without a ``target``, it is the paper's: half of the unconstrained optimum's heat.

    The controls start at ``level`` all along both walls, plus seeded noise of size ``noise``.
    """

    method: str
    reynolds: float
    grashof: float
    refinement: int
    target: float | None = None
    level: float = 0.0
    noise: float = 0.0
    ranks: int = 1
    has_default_options: bool = False


def _rows() -> dict[str, Row]:
    rows = {}
    for reynolds, (grashof, refinement) in PAPER_CASES.items():
        turns = [(method, suffix) for suffix in ROUNDS for method in TIMED_METHODS]
        for method, suffix in [("unconstrained", ""), *turns, *product(PAPER_METHODS, [""])]:
            rows[f"re{reynolds}-{method}{suffix}"] = Row(method, reynolds, grashof, refinement)
    for method in ("tunable_sqp", "cold-solve"):
        rows[f"re100-r5-{method}"] = Row(method, 100, 20000, 5, 0.789838)
    for refinement in MESH_STUDY:
        rows[f"re100-r{refinement}-reduced-model"] = Row("reduced-model", 100, 20000, refinement)
    for suffix, method, ranks in product(ROUNDS, ("tunable_sqp", "cold-solve"), (1, 2)):
        rows[f"{ranks}ranks-{method}{suffix}"] = Row(method, 100, 20000, 16, 0.789838, ranks=ranks)
    for method in ("set-up", "tunable_sqp"):
        rows[f"messages-{method}"] = Row(method, 100, 20000, 16, 0.789838, ranks=2)
    for (reynolds, (grashof, refinement)), cache in product(PAPER_CASES.items(), ("empty", "warm")):
        rows[f"command-re{reynolds}-{cache}"] = Row(f"{cache}-cache", reynolds, grashof, refinement)
    others = {
        "untuned-re50": Row("tunable_sqp", 50, 10000, 10, target=0.8),
        "untuned-re150": Row("tunable_sqp", 150, 30000, 10, target=0.7),
        "untuned-low-target": Row("tunable_sqp", 100, 20000, 10, target=0.5),
        "untuned-high-target": Row("tunable_sqp", 100, 20000, 10, target=2.0),
        "untuned-warm-start": Row("tunable_sqp", 100, 20000, 10, level=1.0),
        "untuned-random-start": Row("tunable_sqp", 200, 40000, 10, noise=0.5),
        "untuned-re10-high-target": Row("tunable_sqp", 10, 2000, 6, target=3.0),
    }
    return rows | {name: replace(row, has_default_options=True) for name, row in others.items()}


ROWS = _rows()


class Results:
    """A folder with one JSON file for each finished row."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, name: str) -> dict[str, Any] | None:
        """The record of a row, or None if it has not been run."""
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def rounds(self, name: str) -> list[dict[str, Any]]:
        """The finished rounds of a row, the fastest first."""
        records = (self.get(name + suffix) for suffix in ROUNDS)
        return sorted(filter(None, records), key=lambda record: record["seconds"])

    def typical(self, name: str) -> dict[str, Any] | None:
        """The round of median time, or None if the row has not been run."""
        rounds = self.rounds(name)
        return rounds[len(rounds) // 2] if rounds else None

    def put(self, name: str, record: dict[str, Any]) -> None:
        """Keep a record. A kill in the middle leaves no half-written row."""
        draft = self.folder / f"{name}.partial"
        draft.write_text(json.dumps(record))
        draft.replace(self.folder / f"{name}.json")


def source_of_target(row: Row) -> str | None:
    """The unconstrained row from which this row takes its target, if it needs one."""
    untargeted = ("unconstrained", "newton-cg", "cold-solve", "reduced-model")
    if row.target is not None or row.method in untargeted or row.method.endswith("-cache"):
        return None
    return f"re{row.reynolds}-unconstrained"
