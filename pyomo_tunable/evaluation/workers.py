"""Makes calls on the user's executor, or one by one if there is none."""

import math
import pickle
import statistics
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.result import Stop

# The exceptions by which concurrent.futures, Dask, Parsl and Ray say that a call lost its worker.
LOSSES = {
    "BrokenExecutor",
    "CancelledError",
    "KilledWorker",
    "CommClosedError",
    "WorkerLost",
    "ManagerLost",
    "WorkerCrashedError",
}
# A call that loses this many workers is taken to kill them.
ATTEMPTS = 3
# While calls are under way, the clock and the number of workers are looked at this often.
POLL_SECONDS = 1.0
# Results that follow within this share of a call's usual time are worth waiting for.
LINGER = 0.1
# Quicker calls are waited for as if they took this long, since their times are mostly chance.
BRIEF_SECONDS = 0.04
# The share of what is left of max_evaluations that one round may spend on spare calls.
SPARE_SHARE = 0.1


@dataclass(eq=False)
class Call:
    """``function(*arguments)``, and what to do with its outcome.

    Attributes:
        receive: Is called in the solving thread with a function that returns the result, or raises
            what the call raised.
        name: Calls of one name are the same, so one that is under way is not started again.
        is_counted: Whether ``max_evaluations`` limits it. ``receive`` does the counting.
        is_wanted: Says whether it has still to be made, when a worker is free for it.
        is_local: Whether it is made in the solving process, even if there is an executor.
        seconds: How long it took, once its result has been asked for.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    receive: Callable[[Callable[[], Any]], Any]
    name: Hashable = field(default_factory=object)
    is_counted: bool = False
    is_wanted: Callable[[], bool] = lambda: True
    seconds: float = 0.0
    is_local: bool = False
    is_received: bool = False
    began: float = 0.0
    attempts: int = 0


class Workers:
    """The executor during one solve.

    Calls are handed over only as workers come free, so none has to be taken back: a process pool
    starts calls that wait in its queue even when told not to, and Dask drops ones that are running.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.executor = ledger.settings.executor
        self.given_up: list[Call] = []
        self._ledger = ledger
        self._running: dict[Hashable, tuple[Call, Future[Any]]] = {}
        # concurrent.futures.wait misses a cancelled future until a worker has looked at it.
        self._ended: SimpleQueue[tuple[Hashable, float]] = SimpleQueue()
        self._seconds: deque[float] = deque(maxlen=100)
        self._spare: Iterator[Call] = iter(())
        self._sendable: dict[int, bool] = {}
        self._told: int | None = None
        self._asked = -math.inf

    @property
    def count(self) -> int:
        """How many calls can run at once. It is 1 if nobody tells."""
        if self.executor is None:
            return 1
        return self._ledger.settings.workers or self._present() or 1

    @property
    def budget(self) -> float:
        """How many more calls ``max_evaluations`` allows, beyond those under way."""
        left = self._ledger.simulations_left()
        return left - sum(call.is_counted for call in self.under_way) if left < math.inf else left

    @property
    def under_way(self) -> list[Call]:
        """The calls that were started and have yet to be received."""
        return [call for call, _ in list(self._running.values())]

    def can_send(self, function: Callable[..., Any], source: str) -> bool:
        """False, with a warning, for a function of the model that a process pool cannot take."""
        if isinstance(self.executor, ProcessPoolExecutor) and id(function) not in self._sendable:
            try:
                self._sendable[id(function)] = bool(pickle.dumps(function))
            except Exception:
                self._sendable[id(function)] = False
                self._ledger.warnings[source, "unsent"] = (
                    f"{source} cannot be pickled, so it was not run on the executor."
                )
        return self._sendable.get(id(function), True)

    def is_running(self, name: Hashable) -> bool:
        """Whether a call of this name is under way."""
        return name in self._running

    def affordable(self, count: int) -> int:
        """How many of these spare calls may be started at once, given ``max_evaluations``."""
        return int(min(count, max(SPARE_SHARE * self.budget, 0)))

    @contextmanager
    def sparing(self, calls: Sequence[Call]) -> Iterator[None]:
        """Within this, whenever the solve waits for a call, idle workers start these."""
        outer, self._spare = self._spare, iter(calls[: self.affordable(len(calls))])
        try:
            yield
        finally:
            self._spare = outer

    def run(
        self,
        needed: Iterable[Call],
        spare: Iterable[Call] = (),
        is_enough: Callable[[], bool] = lambda: True,
    ) -> None:
        """Makes the ``needed`` calls side by side, and ``spare`` ones on the workers left over.

        Each iterable is read as workers come free. This returns once the needed calls are received
        and ``is_enough``; the others stay under way, and are received during later calls. After an
        error or a stop nothing more is started, and the needed calls under way are still received.
        """
        if self.executor is None:
            for call in needed:
                self.run_here(call)
            return
        awaited: set[Hashable] = set()
        with self._ledger.timed("simulation_seconds"):
            try:
                self._see_through(iter(needed), chain(spare, self._spare), is_enough, awaited)
            except (Exception, Stop):
                self._drain(lambda: math.inf if awaited & self._running.keys() else 0.0)
                raise

    def run_here(self, call: Call) -> None:
        """Makes a call in the solving process."""
        self._check_limits(call)
        call.receive(partial(_make_here, call))

    def finish(self, patience: float) -> None:
        """Receives the calls under way until they have taken ``patience`` times the usual time.

        The others are ``given_up``, and counted all the same. Ctrl-C ends the wait.
        """
        began = max((call.began for call in self.under_way), default=0.0)
        deadline = began + patience * max(self._usual_seconds(), BRIEF_SECONDS)
        while self._running:
            try:
                with self._ledger.timed("simulation_seconds"):
                    self._drain(partial(_time_until, deadline))
                break
            except KeyboardInterrupt:
                deadline = 0.0
        self._ledger.costs.simulations += sum(call.is_counted for call in self.under_way)
        self.given_up += self.under_way
        self._running = {}

    def _see_through(
        self,
        needed: Iterator[Call],
        spare: Iterator[Call],
        is_enough: Callable[[], bool],
        awaited: set[Hashable],
    ) -> None:
        self._receive_for(0.0)
        call, linger = next(needed, None), 0.0
        while True:
            while call is not None and (
                call.is_local or call.name in self._running or self._has_room(call)
            ):
                self._start(call)
                awaited.add(call.name)
                call = next(needed, None)
            awaited &= self._running.keys()
            if call is None and not awaited and is_enough():
                return
            while call is None and self._is_idle() and (extra := next(spare, None)):
                self._start(extra)
                linger = LINGER
            if not self._running:
                return
            if self._receive(POLL_SECONDS) and linger:
                self._receive_for(linger * self._usual_seconds())
            if call is not None or awaited & self._running.keys() or not is_enough():
                self._ledger.check_time()

    def _has_room(self, call: Call) -> bool:
        """An executor that does not tell gets all the calls that are needed."""
        is_told = self._ledger.settings.workers or self._present() is not None
        return not self._running or (
            not (is_told and len(self._running) >= self.count)
            and not (call.is_counted and self.budget < 1)
        )

    def _is_idle(self) -> bool:
        return len(self._running) < self.count and self.budget >= 1

    def _check_limits(self, call: Call) -> None:
        self._ledger.check_time()
        if call.is_counted:
            self._ledger.require_budget()

    def _start(self, call: Call) -> None:
        if call.is_local:
            self.run_here(call)
        elif call.name not in self._running and call.is_wanted():
            self._check_limits(call)
            self._submit(call)

    def _submit(self, call: Call) -> None:
        assert self.executor is not None
        # Dask would digest the function, and take a call that it has seen to have the same outcome.
        keywords = {"pure": False} if _dask_client(self.executor) else {}
        call.began, call.attempts = monotonic(), call.attempts + 1
        future = self.executor.submit(call.function, *call.arguments, **keywords)
        self._running[call.name] = call, future
        ended, name = self._ended, call.name
        future.add_done_callback(lambda _: ended.put((name, monotonic())))

    def _receive(self, seconds: float, retries: bool = True) -> bool:
        """Takes in the next call that ends. False if none does within this time."""
        try:
            name, ended = self._ended.get(timeout=max(seconds, 0.0))
        except Empty:
            return False
        call, future = self._running.pop(name)
        if (loss := _loss(future)) is None:
            call.seconds, call.is_received = ended - call.began, True
            self._seconds.append(call.seconds)
            call.receive(future.result)
        elif retries and call.attempts < ATTEMPTS:
            self._submit(call)
        elif retries:
            call.is_received = True
            call.receive(partial(_give_up, loss))
        return True

    def _receive_for(self, seconds: float) -> None:
        deadline = monotonic() + seconds
        while self._running and self._receive(_time_until(deadline)):
            pass

    def _drain(self, seconds_left: Callable[[], float]) -> None:
        """Receives calls, whatever they raise. Those that no worker can have are taken back."""
        while self._running:
            present = self._present()
            if present is None:
                present = self._ledger.settings.workers or 0
            for _, future in list(self._running.values())[present:]:
                future.cancel()
            with suppress(Exception, Stop):
                left = seconds_left()
                if not self._receive(min(left, POLL_SECONDS), retries=False) and left <= 0:
                    return

    def _usual_seconds(self) -> float:
        return statistics.median(self._seconds or [0.0])

    def _present(self) -> int | None:
        """The workers that the executor says it has now."""
        if monotonic() - self._asked >= POLL_SECONDS:
            self._told, self._asked = _workers_of(self.executor), monotonic()
        return self._told


def _dask_client(executor: Executor | None) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _workers_of(executor: Executor | None) -> int | None:
    if client := _dask_client(executor):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)


def _loss(future: Future[Any]) -> BaseException | None:
    """What says that the executor, and not the call, has failed."""
    error = CancelledError() if future.cancelled() else future.exception()
    return error if LOSSES & {kind.__name__ for kind in type(error).__mro__} else None


def _give_up(loss: BaseException) -> None:
    raise EvaluationError(f"it lost its worker {ATTEMPTS} times ({type(loss).__name__}).") from loss


def _make_here(call: Call) -> Any:
    began = monotonic()
    try:
        return call.function(*call.arguments)
    finally:
        call.seconds = monotonic() - began


def _time_until(deadline: float) -> float:
    return deadline - monotonic()
