"""An executor whose calls take time on a simulated clock, so that a solve's wait can be counted."""

import heapq
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any
from unittest import mock

from pyomo_tunable.evaluation import workers


class SimulatedCluster(Executor):
    """Computes each call at once, and hands the result over after ``duration()``.

    ``now`` is the time, and ``busy`` the sum of the durations. The solver itself takes no time.
    """

    def __init__(self, count: int, duration: Callable[[], float] = lambda: 1.0) -> None:
        self.num_workers, self.now, self.busy, self.calls = count, 0.0, 0.0, 0
        self._duration = duration
        self._free = [0.0] * count
        self._ends: list[tuple[float, int, Future[Any], Future[Any]]] = []

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future, outcome = Future[Any](), Future[Any]()
        future.set_running_or_notify_cancel()
        try:
            outcome.set_result(fn(*args, **kwargs))
        except Exception as error:
            outcome.set_exception(error)
        seconds = self._duration()
        end = max(self.now, heapq.heappop(self._free)) + seconds
        heapq.heappush(self._free, end)
        self.busy, self.calls = self.busy + seconds, self.calls + 1
        heapq.heappush(self._ends, (end, self.calls, future, outcome))
        return future

    def run_batch(self, size: int) -> None:
        """Moves the clock on to the end of this many calls."""
        for _ in range(size):
            self.submit(int)
        while self._ends:
            self._wait(math.inf)

    @contextmanager
    def as_the_clock(self) -> Iterator["SimulatedCluster"]:
        """Has the solver read this clock, and move it on whenever it waits."""
        wait = self._wait

        class Queue(SimpleQueue[Any]):
            def get(self, block: bool = True, timeout: float | None = None) -> Any:
                if self.empty() and not wait(timeout or 0.0):
                    raise Empty
                return super().get(block=False)

        with mock.patch.multiple(workers, SimpleQueue=Queue, monotonic=lambda: self.now):
            yield self

    def _wait(self, seconds: float) -> bool:
        if not self._ends or self._ends[0][0] > self.now + seconds:
            self.now += seconds
            return False
        self.now, _, future, outcome = heapq.heappop(self._ends)
        if (error := outcome.exception()) is None:
            future.set_result(outcome.result())
        else:
            future.set_exception(error)
        return True
