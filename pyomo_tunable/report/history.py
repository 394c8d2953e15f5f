"""The iterations of a solve: a sequence of records, and a table."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple, overload

from pyomo_tunable.report import export
from pyomo_tunable.report.text import counted, duration, html_table, text_table
from pyomo_tunable.result import Costs, Iteration


class Column(NamedTuple):
    """A column of the log and of a printed history."""

    title: str
    width: int
    cell: Callable[[Iteration], str]
    needs_surrogates: bool = False


def _size(number: float) -> str:
    return "-" if number != number else f"{number:.2e}"


def _share(number: float) -> str:
    return f"{number:.0e}" if 0 < number < 0.01 else f"{number:.2f}"


COLUMNS = (
    Column("iter", 4, lambda it: str(it.number)),
    Column("objective", 14, lambda it: f"{it.objective:.7e}"),
    Column("inf_pr", 8, lambda it: _size(it.constraint_violation)),
    Column("inf_du", 8, lambda it: _size(it.kkt_residual)),
    Column("||d||", 8, lambda it: _size(it.step_norm) if it.number else "-"),
    Column("alpha", 5, lambda it: _share(it.step_length) if it.number else "-"),
    Column("error", 8, lambda it: _size(it.error), needs_surrogates=True),
    Column("inner", 5, lambda it: str(len(it.inner)), needs_surrogates=True),
    Column("sims", 5, lambda it: str(it.costs.simulations)),
    Column("jacs", 5, lambda it: str(it.costs.jacobians)),
    Column("builds", 6, lambda it: str(it.costs.surrogate_builds), needs_surrogates=True),
    Column("surr", 5, lambda it: str(it.costs.surrogate_calls), needs_surrogates=True),
    Column("time", 7, lambda it: duration(it.costs.seconds)),
)
EXPORTED = (
    "objective",
    "constraint_violation",
    "kkt_residual",
    "merit",
    "penalty",
    "step_norm",
    "step_length",
    "error",
)


def shown_columns(iteration: Iteration | None) -> list[Column]:
    """The columns that mean something in the run that ``iteration`` belongs to."""
    with_surrogates = iteration is not None and iteration.costs.surrogate_builds > 0
    return [column for column in COLUMNS if with_surrogates or not column.needs_surrogates]


class History(Sequence[Iteration]):
    """A solve's outer iterations, starting with iteration 0 at the start."""

    def __init__(
        self, iterations: Iterable[Iteration], solver: str = "", variable_names: Sequence[str] = ()
    ) -> None:
        self._iterations = tuple(iterations)
        self.solver = solver
        self.variable_names = tuple(variable_names)

    @overload
    def __getitem__(self, index: int) -> Iteration: ...
    @overload
    def __getitem__(self, index: slice) -> "History": ...
    def __getitem__(self, index: int | slice) -> "Iteration | History":
        if isinstance(index, slice):
            return History(self._iterations[index], self.solver, self.variable_names)
        return self._iterations[index]

    def __len__(self) -> int:
        return len(self._iterations)

    def columns(self, variables: bool = False) -> dict[str, list[Any]]:
        """The table as named columns, a row for each iteration. The costs are running totals.

        With ``variables``, each variable gets a column ``x:NAME``.
        """
        table: dict[str, list[Any]] = {"iteration": [it.number for it in self]}
        table |= {name: [float(getattr(it, name)) for it in self] for name in EXPORTED}
        table["refinements"] = [it.refinements for it in self]
        table["inner_iterations"] = [len(it.inner) for it in self]
        table |= {
            cost.name: [getattr(it.costs, cost.name) for it in self] for cost in fields(Costs)
        }
        for i in range(self[0].x.size if variables and self else 0):
            name = self.variable_names[i] if i < len(self.variable_names) else i
            table[f"x:{name}"] = [float(it.x[i]) for it in self]
        return table

    def to_csv(self, path: str | os.PathLike[str] | None = None, variables: bool = False) -> str:
        """The columns as CSV text, which is also written to ``path`` if that is given."""
        return export.to_csv(self.columns(variables), path)

    def to_dataframe(self, variables: bool = False) -> Any:
        """The columns as a pandas ``DataFrame``."""
        return export.to_dataframe(self.columns(variables))

    def _rows(self) -> list[list[str]]:
        columns = shown_columns(self[-1] if self else None)
        titles = [column.title for column in columns]
        return [titles, *([column.cell(it) for column in columns] for it in self)]

    def __str__(self) -> str:
        return text_table(self._rows())

    def __repr__(self) -> str:
        return f"<History of {counted(len(self), 'iterate')}>"

    def _repr_html_(self) -> str:
        return html_table(self._rows())
