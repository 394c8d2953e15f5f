"""Counts and times one simulator's runs."""

import math
import statistics
import weakref
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from pyomo_tunable.evaluation.workers import Call

# A step of the solver takes about this long. A quicker run is not worth timing.
QUICK_SECONDS = 0.01
# The usual time is the middle of this many, so that it settles, and no single delay moves it.
TIMED_RUNS = 3
# One time alone may be a quick call that was held up, unless it is this long.
SURE_SECONDS = 5 * QUICK_SECONDS


class Meter:
    """``runs`` includes those read from a checkpoint. ``booked`` holds seconds by account."""

    def __init__(self) -> None:
        self.runs = 0
        self.booked: dict[str, float] = defaultdict(float)
        self._seconds: dict[str, list[float]] = defaultdict(list)

    def timing(self, call: Call, kind: str, count: int = 1) -> Call:
        """``call``, which now reports its time. It takes ``count`` such calls to get a ``kind``."""
        receive, itself = call.receive, weakref.proxy(call)

        def timed(produce: Callable[[], Any]) -> None:
            receive(produce)
            self._seconds[kind].append(count * itself.seconds)

        call.receive = timed
        return call

    @property
    def mean_seconds(self) -> float:
        """The time of all calls, for each run; NaN before the first."""
        return sum(map(sum, self._seconds.values())) / (len(self._seconds["value"]) or math.nan)

    @property
    def usual_seconds(self) -> float:
        """The time of a value with its Jacobian; NaN until that is known."""
        firsts = [seconds[:TIMED_RUNS] for seconds in self._seconds.values() if seconds]
        usual = sum(map(statistics.median_low, firsts))
        return usual if len(self._seconds["value"]) > (usual < SURE_SECONDS) else math.nan
