"""A block's true functions. Each result is paid for once, and is seen when it is asked for."""

import copy
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.caller import Caller
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.domain import Domain
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.evaluation.resolution import Resolution
from pyomo_tunable.evaluation.workers import Workers
from pyomo_tunable.problem import Block, Run
from pyomo_tunable.record import NO_KEY, Record, address


class LeftStoredPath(BaseException):
    """A solve is about to pay for a simulation, although it has not used its checkpoint up.

    Its arguments are the box, and the inputs if they are known.
    """


class BlackBox(Caller):
    """A block during one solve. A failed evaluation raises ``EvaluationError``."""

    is_anchored, is_estimate = True, False

    def __init__(
        self,
        block: Block,
        differences: Differences,
        ledger: Ledger,
        memory: Memory,
        reports_departure: bool = False,
        workers: Workers | None = None,
    ) -> None:
        bounds = differences.lower, differences.upper
        super().__init__(block, bounds, ledger, memory, workers or Workers(ledger))
        self.differences = differences
        self.has_hessian = block.hessian is not None
        self._reports_departure = reports_departure
        self.resolution = Resolution(self.shape[0])
        self.domain = Domain(block.output_names)
        self.given: list[Record] = []
        self.unread_noise_lines: list[Any] = []
        self.followers: list[BlackBox] = []

    @property
    def box(self) -> "BlackBox":
        """As a model's source, it is its own simulator."""
        return self

    @property
    def sizes(self) -> Array:
        """The inputs' sizes."""
        return self.differences.sizes

    def resize(self, sizes: Array) -> None:
        """Takes in revised sizes of the inputs, and passes them on to the block's cheap rungs."""
        for box in (self, *self.followers):
            box.differences.sizes = sizes

    def check_time(self) -> None:
        """Stops the solve when its time is up."""
        self.ledger.check_time()

    def noise(self, value: Array) -> Array:
        """The noise known to be in these outputs."""
        return self.resolution.noise(value)

    def value(self, x: Array) -> Array:
        """The outputs at ``x``."""
        return self._result("value", x)

    def values(self, points: Sequence[Array]) -> list[Array | None]:
        """The outputs at several points, side by side if possible; ``None`` where they fail."""
        inside = [x for x in points if self.is_inside(x)]
        last = self.memory.stored.last
        # Only a solve's last batch is stored with gaps. In any other, a gap is a departure.
        if self.memory.stored.is_ahead and last and not any((x == last.x).all() for x in inside):
            for x in inside if self._reports_departure else ():
                self._record("value", x, NO_KEY)
        self.workers.run(self.calls("value", inside))
        return [
            self._record("value", x, NO_KEY).arrays.get("result") if self.is_inside(x) else None
            for x in points
        ]

    def jacobian(self, x: Array) -> Array:
        """The dense Jacobian at ``x``, the block's own or by differences."""
        return dense(self.compact_jacobian(x))

    def compact_jacobian(self, x: Array) -> Any:
        """The same Jacobian, but sparse if the block returns it so."""
        x = self._inputs(x)
        if self.block.jacobian is not None:
            return self._result("jacobian", x)
        return self.differences.jacobian(self.values, x, self.value(x), self.resolution)

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of the outputs' Hessians at ``x``: a matrix or an operator."""
        return self._result("hessian", x, np.array(weights, dtype=float))

    def knows(self, kind: str, x: Array) -> bool:
        """Whether the value or Jacobian at ``x`` is at hand."""
        record = self.memory.known(kind, x, NO_KEY)
        return record is not None and record.failure is None

    def is_new(self, x: Array) -> bool:
        """Whether the solve has yet to see a run at ``x``, be it paid for or not.

        Decisions ask this, so that they are the same whatever a checkpoint holds.
        """
        return self.memory.known("value", x, NO_KEY) is None

    def see(self, record: Record) -> Record:
        """Makes a result known to the solve. A number that stands for a failure makes it one."""
        if record.kind == "value":
            was_failure, record = record.failure, self.domain.screened(record, self.memory.runs())
            self.ledger.costs.failures += record.failure != was_failure
            if record.failure is None:
                self.resolution.observe(record.x, record.arrays["result"])
        self.memory.keep(record)
        return record

    def see_runs(self, points: Iterable[Array]) -> None:
        """Makes the runs at these points known to the solve, as far as they are paid for."""
        for x in points:
            if self.is_new(x) and self.memory.holds("value", x):
                self._take("value", x, NO_KEY)

    def note(self, kind: str, x: Array, key: Array, points: Sequence[Array]) -> None:
        """Stores which runs the solve came to see at once, so that a resumed one sees the same."""
        inputs = np.reshape(points, (-1, x.size))
        self.memory.write(Record(self.block.name, kind, x, key, {"inputs": inputs}))

    def noted(self, kind: str, x: Array, key: Array) -> list[Array] | None:
        """What an earlier solve gave to ``note``."""
        if not self.memory.is_stored(kind, x, key):
            return None
        return list(self.memory.restore(kind, x, key).arrays["inputs"])

    def all_runs(self) -> list[Run]:
        """Every true run: given, stored, made or given up."""
        records = {record.name: record for record in (*self.given, *self.memory.all_runs())}
        runs = [Run(r.x, r.arrays.get("result"), r.failure or "") for r in records.values()]
        return runs + [
            Run(call.arguments[0], None, "The solve ended before this run did.")
            for call in self.workers.given_up
            if call.name == (self, "value", address(call.arguments[0]))
        ]

    def catch_up(self, build: Record) -> None:
        """Takes the stored value and Jacobian that a restored build once asked for.

        Those of a later build at the same point would correct this one, and so change the steps.
        """
        for kind in ("value", "jacobian"):
            if self.memory.stored.has_before(kind, NO_KEY, build):
                self._record(kind, build.x, NO_KEY)
        if self.block.jacobian is None and self.knows("value", build.x):
            # Differences adapt as they go, so those that the build took are taken again.
            with suppress(EvaluationError):
                self.differences = self._replayed_differences(build)

    def use_central_differences(self) -> bool:
        """Moves from forward to central differences. False if there is nothing to change."""
        if self.block.jacobian is not None or self.differences.central:
            return False
        self.differences.central = True
        return True

    def measure_noise(self, x: Array) -> bool:
        """Measures the noise at ``x``. True if it is news."""
        return self.differences.measure(self.values, x, self.value(x), self.resolution)

    def _replayed_differences(self, build: Record) -> Differences:
        def stored(points: Sequence[Array]) -> list[Array | None]:
            if any(self.lacks("value", x) for x in points):
                raise EvaluationError
            return self.values(points)

        scheme = copy.deepcopy(self.differences)
        scheme.jacobian(stored, build.x, self.value(build.x), self.resolution)
        return scheme

    def before_paying(self, kind: str, x: Array | None = None) -> None:
        """Raises ``LeftStoredPath`` if a run, or a build that may make one, would leave it."""
        if kind == "value" and self._reports_departure and self.memory.stored.is_ahead:
            raise LeftStoredPath(self, x)

    def _inputs(self, x: Array) -> Array:
        x = np.array(x, dtype=float)
        if x.shape != self.shape[1:]:
            raise ValueError(f"Block '{self.block.name}' has {self.shape[1]} inputs: {x.shape}.")
        if not self.is_inside(x):
            raise EvaluationError(f"Block '{self.block.name}': the point is out of bounds.")
        return x

    def _result(self, kind: str, x: Array, key: Array = NO_KEY) -> Any:
        record = self._record(kind, self._inputs(x), key)
        if record.failure is not None:
            raise EvaluationError(record.failure)
        result = record.arrays["result"]
        return result if isinstance(result, LinearOperator) else result.copy()

    def _record(self, kind: str, x: Array, key: Array) -> Record:
        if (record := self.memory.known(kind, x, key)) is not None:
            return record
        if self._reports_departure and kind == "value" and self._once_departed(x):
            raise LeftStoredPath(self, x)
        if getattr(self.block, kind) is None:
            raise TypeError(f"Block '{self.block.name}' has no {kind}.")
        while self.lacks(kind, x, key):
            if self.block.is_joint and kind == "jacobian" and self.lacks("value", x):
                self._result("value", x)
                continue
            self.before_paying(kind, x)
            if kind == "hessian":
                self._pay_for_hessian(x, key)
            else:
                self.workers.run(self.calls(kind, [x], key))
        return self._take(kind, x, key)

    def _once_departed(self, x: Array) -> bool:
        return self.memory.stored.is_ahead and self.memory.is_stored(
            "takeover", x, self.memory.place
        )

    def _take(self, kind: str, x: Array, key: Array) -> Record:
        if (record := self.memory.take_arrived(kind, x, key)) is None:
            record = self._counted(self.memory.restore(kind, x, key))
            self.ledger.costs.restored += kind == "value"
        return self.see(record)
