"""The iteration log, laid out like IPOPT's."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Self, TextIO

import numpy as np

from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.report.history import shown_columns
from pyomo_tunable.report.progress import Progress
from pyomo_tunable.report.summary import Summary
from pyomo_tunable.report.text import counted, paragraph, write
from pyomo_tunable.result import Iteration, Result

ROWS_PER_HEADING = 10
LISTED_BLOCKS = 10


class Log:
    """Writes the problem's size at once, a row for each iteration, and a summary at the end.

    On a terminal a progress line stays below the rows until ``finish`` or ``close``.
    """

    def __init__(
        self,
        stream: TextIO,
        problem: Problem,
        solver_name: str,
        title: str = "",
        fitted: Collection[str] = (),
    ) -> None:
        self._stream: TextIO | None = stream
        self._solver_name = solver_name
        self._tally = problem.tally
        self._rows = self._simulations = 0
        self._progress: Progress | None = None
        self._write(
            f"This is {title or solver_name}, from pyomo-tunable.\n\n{_describe(problem, fitted)}\n"
        )
        if hasattr(stream, "isatty") and stream.isatty():
            self._progress = Progress(stream, "evaluating the starting point", self._runs)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def iteration(self, iteration: Iteration) -> None:
        """Writes one row, under a fresh heading now and then."""
        columns = shown_columns(iteration)
        lines = [" ".join(column.cell(iteration).rjust(column.width) for column in columns)]
        if self._rows % ROWS_PER_HEADING == 0:
            lines.insert(0, " ".join(column.title.rjust(column.width) for column in columns))
        self._rows += 1
        self._simulations = iteration.costs.simulations
        status = f"working on iteration {iteration.number + 1}"
        with self._progress.lifted(status) if self._progress else nullcontext():
            self._write("\n".join(lines))

    def finish(self, result: Result) -> None:
        """Writes the final figures, the status with its advice, and where the time went."""
        self.close()
        self._write(f"\n{Summary.of(result, self._solver_name)._text()}")

    def close(self) -> None:
        """Ends the progress line. The stream stays open."""
        if self._progress is not None:
            self._progress.close()
            self._progress = None

    def _runs(self) -> str:
        """The end of the progress line, as it is now."""
        counts = self._tally.counts
        under_way, done = counts() if counts else (0, self._simulations)
        text = f", after {counted(done, 'simulation')}" if done or under_way else ""
        return f"{text}, with {under_way} under way" if under_way else text

    def _write(self, text: str) -> None:
        if self._stream is None:
            return
        try:
            write(self._stream, text)
        except (OSError, ValueError) as error:
            # A full disk or a closed pipe is no reason to lose the simulations.
            self._stream = None
            logging.getLogger("pyomo_tunable").warning("The log ends here: %s", error)


@contextmanager
def log_file(path: str) -> Iterator[TextIO]:
    """The file, open for a ``Log``, which flushes each line and has warned of any that was lost."""
    file = open(path, "w", encoding="utf-8")  # noqa: SIM115
    try:
        yield file
    finally:
        with suppress(OSError):
            file.close()


def _describe(problem: Problem, fitted: Collection[str]) -> str:
    fixed = problem.lower == problem.upper
    bounded = (np.isfinite(problem.lower) | np.isfinite(problem.upper)) & ~fixed
    equal = problem.constraint_lower == problem.constraint_upper
    lines = [
        f"Variables: {(~fixed).sum()} ({bounded.sum()} with bounds)"
        + (f", and {fixed.sum()} fixed" if fixed.any() else ""),
        f"Constraints: {counted(equal.sum(), 'equality', 'equalities')}, "
        f"{counted((~equal).sum(), 'inequality', 'inequalities')}",
        *(_describe_block(b, b.name in fitted) for b in problem.blocks[:LISTED_BLOCKS]),
    ]
    if unlisted := len(problem.blocks[LISTED_BLOCKS:]):
        lines.append(f"and {counted(unlisted, 'more block')}")
    return "\n".join(map(paragraph, lines))


def _describe_block(block: Block, is_fitted: bool) -> str:
    callbacks = ("value", "jacobian", "hessian")
    given = [name for name in callbacks if getattr(block, name) is not None]
    if block.value is not None and block.jacobian is None:
        given.insert(1, "fitted models" if is_fitted else "finite differences")
    if isinstance(declared := block.surrogate, Fidelities):
        first, last = declared.rungs[0].name, declared.rungs[-1].name
        span = f" from {first} to {last}" if len(declared.rungs) > 1 else ""
        given.append(f"{type(declared).__name__}{span}")
    elif declared is not None:
        given.append("surrogate")
    if block.runs is not None:
        given.append(counted(len(block.runs[0]), "given run"))
    return (
        f"Block '{block.name}': {counted(len(block.inputs), 'input')}, "
        f"{counted(len(block.output_names), 'output')}; {', '.join(given)}"
    )
