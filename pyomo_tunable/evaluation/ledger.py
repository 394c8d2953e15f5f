"""Runs users' callbacks: on all ranks alike, on the clock, within the limits."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.arithmetic import Arithmetic
from pyomo_tunable.result import Costs, Status, Stop
from pyomo_tunable.settings import Settings

T = TypeVar("T")


class Ledger:
    """The costs, limits and warnings of one solve, and the ranks that share it.

    ``rungs`` holds the ``Rungs`` of each box that has models.
    """

    def __init__(self, settings: Settings, comm: Any = None) -> None:
        self.settings = settings
        self.costs = Costs()
        self.warnings: dict[Any, str] = {}
        self.rungs: dict[Any, Any] = {}
        self.arithmetic = Arithmetic(owns_threads=settings.executor is None)
        self.comm = comm if comm is not None and comm.size > 1 else None
        self._started = time.perf_counter()
        self._accounted = 0.0
        self._other_runs = 0

    @property
    def is_root(self) -> bool:
        """Whether this process is the one that logs and writes files."""
        return self.comm is None or self.comm.rank == 0

    def snapshot(self) -> Costs:
        """The costs so far."""
        cost = self.costs.simulations + sum(rungs.surcharge() for rungs in self.rungs.values())
        seconds = time.perf_counter() - self._started
        return dataclasses.replace(self.costs, cost=float(cost), seconds=seconds)

    @property
    def spent(self) -> int:
        """The expensive calls that ``max_evaluations`` limits. Restored ones are free."""
        return self.costs.simulations - self.costs.restored + self._other_runs

    def simulations_left(self) -> float:
        """How many more of them are allowed."""
        limit = self.settings.max_evaluations
        return float("inf") if limit is None else limit - self.spent

    def require_budget(self) -> None:
        """Stops the solve if no further expensive call is allowed."""
        if self.simulations_left() < 1:
            raise Stop(Status.EVALUATION_LIMIT)

    def charge(self) -> None:
        """Counts an expensive call that is no call of a block's ``value``."""
        self._other_runs += 1

    def check_time(self) -> None:
        """Stops the solve when its time is up."""
        limit = self.settings.time_limit
        if limit is not None and self.from_root(time.perf_counter() - self._started >= limit):
            raise Stop(Status.TIME_LIMIT)

    def from_root(self, answer: T) -> T:
        """Rank 0's ``answer``, so that all ranks take the same decision."""
        return answer if self.comm is None else self.comm.bcast(answer)

    def together(self, action: Callable[[], T]) -> T:
        """Runs ``action`` on every rank, in the user's arithmetic. If one fails, all do."""
        with self.arithmetic.standard(False):
            return action() if self.comm is None else self._on_all_ranks(action)

    def _on_all_ranks(self, action: Callable[[], T]) -> T:
        assert self.comm is not None
        error: BaseException | None = None
        try:
            answer = action()
        except BaseException as raised:
            error = raised
        reports = self.comm.allgather(None if error is None else _portable(error))
        raised_anywhere = [report for report in reports if report is not None]
        if not raised_anywhere:
            return answer
        # A bug or a stop on one rank outweighs a failed evaluation on another.
        worst = min(raised_anywhere, key=lambda report: isinstance(report, EvaluationError))
        raise error if error is not None and reports[self.comm.rank] is worst else worst

    @contextmanager
    def timed(self, account: str, copy: dict[str, float] | None = None) -> Iterator[None]:
        """Adds the time spent, less that of nested accounts, to a field of ``Costs``.

        It also goes to the entry of that name in ``copy``.
        """
        began, accounted = time.perf_counter(), self._accounted
        try:
            yield
        finally:
            own = time.perf_counter() - began - (self._accounted - accounted)
            self._accounted += own
            setattr(self.costs, account, getattr(self.costs, account) + own)
            if copy is not None:
                copy[account] += own


def _portable(error: BaseException) -> BaseException:
    """A stand-in for ``error`` that can be sent to another rank."""
    if isinstance(error, EvaluationError):
        return EvaluationError(str(error))
    if type(error).__module__.startswith("pyomo_tunable") or isinstance(error, KeyboardInterrupt):
        return error
    return RuntimeError(f"Another rank raised {type(error).__name__}: {error}")
