"""Runs blocks' callbacks on the user's executor."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from pyomo_tunable.arrays import Array
from pyomo_tunable.result import Stop

if TYPE_CHECKING:
    from pyomo_tunable.evaluation.blackbox import BlackBox

Call = tuple["BlackBox", Array]


def workers(executor: Executor | None) -> int | None:
    """How many calls run at a time, or ``None`` if the executor does not tell."""
    if executor is None:
        return 1
    if threads := getattr(getattr(executor, "_client", None), "nthreads", None):  # Dask's
        return sum(threads().values()) or None
    return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)


def run_side_by_side(calls: Sequence[Call], kind: str) -> None:
    """Has the executor, if there is one, compute these values or Jacobians ahead of their use.

    After an error or a stop nothing more is started, but what is already running is kept.
    """
    if not calls or (executor := (ledger := calls[0][0].ledger).settings.executor) is None:
        return
    missing = list(
        {(box, x.tobytes()): (box, x) for box, x in calls if box.lacks(kind, x)}.values()
    )
    if kind == "value":
        missing = missing[: int(min(len(missing), ledger.simulations_left()))]
    if len(missing) < 2:
        return
    ledger.check_time()
    batch = _Batch(executor, missing, kind)
    first_error: BaseException | None = None
    try:
        with ledger.timed("simulation_seconds"):
            while batch.waiting or batch.running:
                try:
                    batch.start()
                    batch.receive_one()
                    ledger.check_time()
                except (Exception, Stop) as error:
                    first_error = first_error or error
                    batch.cancel()
    finally:
        batch.cancel()
    if first_error is not None:
        raise first_error


class _Batch:
    """Calls that are handed to an executor as its workers come free.

    A process pool starts calls that wait in its queue even when told not to, and in Python 3.11 it
    hangs if a worker dies while it holds cancelled ones.
    """

    def __init__(self, executor: Executor, calls: Sequence[Call], kind: str) -> None:
        self.waiting = deque(calls)
        self.running: dict[Future[Any], Call] = {}
        self._executor = executor
        self._kind = kind
        self._width = workers(executor) or len(calls)
        # concurrent.futures.wait misses a cancelled future until a worker has looked at it.
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()

    def start(self) -> None:
        while self.waiting and len(self.running) < self._width:
            box, x = self.waiting.popleft()
            future = self._executor.submit(getattr(box.block, self._kind), x.copy())
            self.running[future] = box, x
            future.add_done_callback(self._ended.put)

    def receive_one(self) -> None:
        future = self._ended.get()
        box, x = self.running.pop(future)
        if not future.cancelled():
            box.receive(self._kind, x, future.result)

    def cancel(self) -> None:
        self.waiting.clear()
        for future in self.running:
            future.cancel()
