"""The outcome of one solve, and of several side by side."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from pyomo_tunable.arrays import Array
from pyomo_tunable.report import export
from pyomo_tunable.report.history import History
from pyomo_tunable.report.text import (
    duration,
    encodable,
    html_paragraphs,
    html_table,
    paragraph,
    text_table,
)
from pyomo_tunable.result import Costs, Result


@dataclass(kw_only=True, repr=False, eq=False)
class Summary(Costs):
    """How a solve ended and what it cost. It prints as the last lines of the log."""

    solver: str
    reason: str
    message: str
    warnings: tuple[str, ...]
    objective: float
    constraint_violation: float
    kkt_residual: float
    verified: bool
    iterations: int
    x: Array
    history: History

    __eq__ = object.__eq__

    @classmethod
    def of(cls, result: Result, solver: str, variable_names: Sequence[str] = ()) -> Self:
        """The summary of what ``solver`` returned."""
        return cls(
            solver=solver,
            reason=result.status.name.lower(),
            message=result.message,
            warnings=tuple(result.warnings),
            objective=float(result.objective),
            constraint_violation=float(result.constraint_violation),
            kkt_residual=float(result.kkt_residual),
            verified=bool(result.verified),
            iterations=result.history[-1].number if result.history else 0,
            x=result.x.copy(),
            history=History(result.history, solver, variable_names),
            **dataclasses.asdict(result.costs),
        )

    @property
    def solver_seconds(self) -> float:
        """The time spent outside the blocks' callbacks."""
        callbacks = self.simulation_seconds + self.build_seconds + self.surrogate_seconds
        return max(0.0, self.seconds - callbacks)

    def _figures(self) -> list[list[str]]:
        shown = [row for row in FIGURES if row.always or getattr(self, row.name)]
        return [[row.title, row.cell(self)] for row in shown]

    def _times(self) -> list[list[str]]:
        return [
            [row.title, row.cell(self), f"{getattr(self, row.name) / (self.seconds or 1):.0%}"]
            for row in TIMES
        ]

    def _verdict(self) -> list[str]:
        lines = [f"EXIT: {self.reason}. {self.message}"]
        if not self.verified and self.surrogate_builds and self.objective == self.objective:
            lines.append("Not verified: these values come from a surrogate and rest on its bound.")
        elif self.verified and self.surrogate_builds:
            lines.append("Verified: these values come from the true functions.")
        return lines + [f"WARNING: {warning}" for warning in self.warnings]

    def __repr__(self) -> str:
        return encodable(self._text())

    def _text(self) -> str:
        verdict = "\n".join(map(paragraph, self._verdict()))
        return "\n\n".join(
            [text_table(self._figures(), {0}), verdict, text_table(self._times(), {0})]
        )

    def _repr_html_(self) -> str:
        figures = [[*row, ""] for row in self._figures()]
        rows = [[self.solver, self.reason, ""], *figures, *self._times()]
        return html_table(rows, {0}) + html_paragraphs(self._verdict())


@dataclass(frozen=True)
class Row:
    """An attribute of ``Summary`` as it is printed. Unless ``always``, a zero is left out."""

    name: str
    title: str
    style: Callable[[Any], str] = str
    always: bool = True

    def cell(self, summary: Summary) -> str:
        """The attribute as text."""
        return self.style(getattr(summary, self.name))


FIGURES = (
    Row("objective", "Objective", "{:.9e}".format),
    Row("constraint_violation", "Constraint violation", "{:.2e}".format),
    Row("kkt_residual", "KKT residual", "{:.2e}".format),
    Row("iterations", "Iterations"),
    Row("cost", "Cost in true runs", "{:.1f}".format),
    Row("simulations", "Simulations"),
    Row("restored", "  read from the checkpoint", always=False),
    Row("jacobians", "Jacobians"),
    Row("hessians", "Hessians", always=False),
    Row("failures", "Failed evaluations", always=False),
    Row("surrogate_builds", "Surrogate builds", always=False),
    Row("surrogate_calls", "Surrogate calls", always=False),
)
TIMES = (
    Row("seconds", "Total time", duration),
    Row("simulation_seconds", "  in simulations", duration),
    Row("build_seconds", "  in surrogate builds", duration),
    Row("surrogate_seconds", "  in surrogate calls", duration),
    Row("solver_seconds", "  in the solver", duration),
)
STATUS = (
    Row("reason", "Status"),
    Row("verified", "Verified", lambda verified: "yes" if verified else "no"),
)
COMPARED = (*STATUS, *FIGURES, *TIMES)


class Comparison(Mapping[str, Summary]):
    """Several solves of one model, by label. ``unavailable`` says why others did not run."""

    def __init__(
        self, summaries: Mapping[str, Summary], unavailable: Mapping[str, str] | None = None
    ) -> None:
        self._summaries = dict(summaries)
        self.unavailable = dict(unavailable or {})

    def __getitem__(self, label: str) -> Summary:
        return self._summaries[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._summaries)

    def __len__(self) -> int:
        return len(self._summaries)

    def columns(self) -> dict[str, list[Any]]:
        """The table as named columns, a row for each solve."""
        return {"solver": list(self)} | {
            row.name: [getattr(summary, row.name) for summary in self.values()] for row in COMPARED
        }

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The columns as CSV text, which is also written to ``path`` if that is given."""
        return export.to_csv(self.columns(), path)

    def to_dataframe(self) -> Any:
        """The columns as a pandas ``DataFrame``."""
        return export.to_dataframe(self.columns())

    def _rows(self) -> list[list[str]]:
        runs = self.values()
        shown = [row for row in COMPARED if row.always or any(getattr(s, row.name) for s in runs)]
        return [["", *self], *([row.title, *map(row.cell, runs)] for row in shown)]

    def _notes(self) -> list[str]:
        notes = [f"{label} did not run: {why}" for label, why in self.unavailable.items()]
        for label, summary in self.items():
            if summary.reason != "optimal":
                notes.append(f"{label}: {summary.message}")
            notes += [f"{label}: WARNING: {warning}" for warning in summary.warnings]
        return notes

    def __repr__(self) -> str:
        notes = "\n".join(map(paragraph, self._notes()))
        return encodable(f"{text_table(self._rows(), {0})}\n\n{notes}".rstrip())

    def _repr_html_(self) -> str:
        return html_table(self._rows(), {0}) + html_paragraphs(self._notes())
