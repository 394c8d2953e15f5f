"""A block's true functions. Every call is checked, copied, cached, counted and recorded here."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.memory import Memory, address
from pyomo_tunable.evaluation.resolution import Resolution
from pyomo_tunable.evaluation.shapes import Layout, as_array
from pyomo_tunable.evaluation.workers import Call, Workers
from pyomo_tunable.problem import Block
from pyomo_tunable.record import Record

NO_KEY = np.empty(0)
COUNTERS = {"value": "simulations", "jacobian": "jacobians", "hessian": "hessians"}


class Departure(BaseException):
    """A solve is about to pay for a simulation, although it has not used its checkpoint up.

    Its arguments are the box and the inputs, or None for several runs.
    """


class BlackBox:
    """A block during one solve. A failed evaluation raises ``EvaluationError``."""

    def __init__(
        self,
        block: Block,
        differences: Differences,
        ledger: Ledger,
        memory: Memory,
        reports_departure: bool = False,
        workers: Workers | None = None,
    ) -> None:
        """All boxes of a solve share its ``workers``."""
        self.workers = workers or Workers(ledger)
        self.block = block
        self.differences = differences
        self.ledger = ledger
        self.memory = memory
        self.layout = Layout(block.output_names, block.input_names)
        self.shape = self.layout.shape
        self.has_hessian = block.hessian is not None
        self.lower, self.upper = differences.lower, differences.upper
        self._reports_departure = reports_departure
        self.resolution = Resolution(self.shape[0])

    @property
    def sizes(self) -> Array:
        """The inputs' sizes."""
        return self.differences.sizes

    def resize(self, sizes: Array) -> None:
        """Takes in revised sizes of the inputs."""
        self.differences.sizes = sizes

    def noise(self, value: Array) -> Array:
        """The noise known to be in these outputs."""
        return self.resolution.noise(value)

    def call(self, label: str, account: str, action: Callable[[], Any], shared: bool = True) -> Any:
        """Runs users' code on every rank. With ``shared``, all get rank 0's answer."""

        def guarded() -> Any:
            try:
                return action()
            except Exception as error:
                if not isinstance(error, (EvaluationError, *self.block.failures)):
                    raise
                message = str(error)
                if not message.startswith("Block '"):
                    message = f"{self.source(label)} failed: {message or type(error).__name__}"
                raise EvaluationError(message) from error

        with self.ledger.timed(account):
            answer = self.ledger.together(guarded)
        return self.ledger.from_root(answer) if shared else answer

    def source(self, label: str) -> str:
        """How messages name one of the block's callbacks."""
        return f"Block '{self.block.name}': {label}"

    def value(self, x: Array) -> Array:
        """The outputs at ``x``."""
        return self._result("value", x)

    def values(self, points: Sequence[Array]) -> list[Array | None]:
        """The outputs at several points, side by side if possible; ``None`` where they fail."""
        if self._reports_departure and self.memory.is_retracing:
            unpaid = [self.lacks("value", x) for x in points]
            if any(unpaid):
                self.values([x for x, lacks in zip(points, unpaid, strict=True) if not lacks])
                self.before_paying("value")
        self.workers.run(self.calls("value", points))
        records = [self._record("value", x, NO_KEY) for x in points]
        return [record.arrays.get("result") for record in records]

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
        if self.block.hessian is None:
            raise TypeError(f"Block '{self.block.name}' has no hessian.")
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

    def lacks(self, kind: str, x: Array, key: Array = NO_KEY) -> bool:
        """Whether it takes a call of the block's own callback to get this result."""
        return getattr(self.block, kind) is not None and not self.memory.holds(kind, x, key)

    def calls(self, kind: str, points: Iterable[Array], key: Array = NO_KEY) -> Iterator[Call]:
        """The calls that these results still take. What they return is kept until it is used."""
        for x in points:
            if self.lacks(kind, x, key):
                yield Call(
                    getattr(self.block, kind),
                    (x.copy(), key.copy()) if kind == "hessian" else (x.copy(),),
                    partial(self._receive, kind, x.copy(), key),
                    name=(self, kind, address(x, key)),
                    is_counted=kind == "value",
                )

    def catch_up(self, build: Record) -> None:
        """Takes the stored value and Jacobian that a restored build once asked for.

        Those of a later build at the same point would correct this one, and so change the steps.
        """
        for kind in ("value", "jacobian"):
            if self.memory.is_stored_before(kind, NO_KEY, build):
                self._record(kind, build.x, NO_KEY)
        if self.block.jacobian is None and self.knows("value", build.x):
            # Differences adapt as they go, so those that the build took are taken again.
            with suppress(EvaluationError):
                self.differences = self._replayed_differences(build)

    def guarded_operator(self, hessian: Any, label: str, account: str) -> Any:
        """Sends the products of a Hessian that is an operator through ``call``."""
        if not isinstance(hessian, LinearOperator):
            return hessian
        source, size = self.source(label), self.shape[1]

        def product(vector: Array) -> Array:
            self.ledger.check_time()
            return self.call(
                label, account, lambda: as_array(hessian @ vector.flatten(), (size,), source)
            )

        return LinearOperator((size, size), matvec=product, dtype=float)

    def use_central_differences(self) -> bool:
        """Moves from forward to central differences. False if there is nothing to change."""
        if self.block.jacobian is not None or self.differences.central:
            return False
        self.differences.central = True
        return True

    def measure_noise(self, x: Array) -> bool:
        """Measures the noise at ``x``. True if it is news."""
        return self.differences.measure(self.values, x, self.value(x), self.resolution)

    def take_over_stored_runs(self) -> list[Array]:
        """Makes the checkpoint's runs data for this solve. Returns the last iterates among them."""
        known, iterates = len(self.memory.runs()), self.memory.take_over()
        for run in self.memory.runs()[known:]:
            self.resolution.observe(run.x, run.arrays["result"])
        return iterates

    def _replayed_differences(self, build: Record) -> Differences:
        def stored(points: Sequence[Array]) -> list[Array | None]:
            if any(self.lacks("value", x) for x in points):
                raise EvaluationError
            return self.values(points)

        scheme = copy.deepcopy(self.differences)
        scheme.jacobian(stored, build.x, self.value(build.x), self.resolution)
        return scheme

    def before_paying(self, kind: str, x: Array | None = None) -> None:
        """Raises ``Departure`` if a simulation, or a build that may make one, leaves the path."""
        if kind == "value" and self._reports_departure and self.memory.is_retracing:
            raise Departure(self, x)

    def _inputs(self, x: Array) -> Array:
        x = np.array(x, dtype=float)
        if x.shape != self.shape[1:]:
            raise ValueError(f"Block '{self.block.name}' has {self.shape[1]} inputs: {x.shape}.")
        if not ((self.lower <= x) & (x <= self.upper)).all():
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
        if not self.memory.holds(kind, x, key):
            self.before_paying(kind, x)
            self.workers.run(self.calls(kind, [x], key))
        if (record := self.memory.take_arrived(kind, x, key)) is None:
            record = self._counted(self.memory.restore(kind, x, key))
            self.ledger.costs.restored += kind == "value"
        self.memory.keep(record)
        if kind == "value" and record.failure is None:
            self.resolution.observe(record.x, record.arrays["result"])
        return record

    def _receive(self, kind: str, x: Array, key: Array, produce: Callable[[], Any]) -> None:
        """Checks, counts and stores what ``produce`` returns: the answer of a callback at ``x``."""
        read = getattr(self.layout, "compact_jacobian" if kind == "jacobian" else kind)

        def checked() -> Any:
            return read(produce(), self.source(kind))

        try:
            result = self.call(kind, "simulation_seconds", checked, shared=False)
        except EvaluationError as error:
            record = Record(self.block.name, kind, x, key, {}, str(error))
        else:
            if isinstance(result, LinearOperator):
                result = self.guarded_operator(result, kind, "simulation_seconds")
            else:
                result = self.ledger.from_root(result)
            record = Record(self.block.name, kind, x, key, {"result": result})
        self.memory.arrive(self._counted(record))
        if not isinstance(record.arrays.get("result"), LinearOperator):
            self.memory.write(record)

    def _counted(self, record: Record) -> Record:
        costs, counter = self.ledger.costs, COUNTERS[record.kind]
        setattr(costs, counter, getattr(costs, counter) + 1)
        costs.failures += record.failure is not None
        return record
