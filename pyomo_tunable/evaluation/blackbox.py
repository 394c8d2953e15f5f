"""A block's true functions. Every call is checked, copied, cached, counted and recorded here."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.evaluation.shapes import Layout, as_array
from pyomo_tunable.evaluation.side_by_side import run_side_by_side
from pyomo_tunable.problem import Block
from pyomo_tunable.record import Record
from pyomo_tunable.result import Status, Stop

NO_KEY = np.empty(0)
COUNTERS = {"value": "simulations", "jacobian": "jacobians", "hessian": "hessians"}
# Noise counts as such when it exceeds this share of the value: well above round-off.
NOISE_THRESHOLD = 1e-13
LARGEST_DIFFERENCE_STEP = 1e-2


class BlackBox:
    """A block during one solve. A failed evaluation raises ``EvaluationError``."""

    def __init__(
        self, block: Block, differences: Differences, ledger: Ledger, memory: Memory
    ) -> None:
        self.block = block
        self.differences = differences
        self.ledger = ledger
        self.memory = memory
        self.layout = Layout(block.output_names, block.input_names)
        self.shape = self.layout.shape
        self.has_hessian = block.hessian is not None
        self.noise = np.zeros(self.shape[0])
        self.noise_is_measured = False
        self.is_noisy = False
        self._variation = np.zeros(self.shape[0])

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

    def jacobian(self, x: Array) -> Array:
        """The dense Jacobian at ``x``, the block's own or by differences."""
        return dense(self.compact_jacobian(x))

    def compact_jacobian(self, x: Array) -> Any:
        """The same Jacobian, but sparse if the block returns it so."""
        x = self._inputs(x)
        if self.block.jacobian is not None:
            jacobian = self._result("jacobian", x)
        else:
            jacobian = self.differences.jacobian(self._values, x, self.value(x))
        slopes = abs(jacobian) * np.maximum(self.differences.sizes, np.abs(x))
        self._variation = np.maximum(self._variation, dense(slopes.max(axis=1)).ravel())
        return jacobian

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of the outputs' Hessians at ``x``: a matrix or an operator."""
        if self.block.hessian is None:
            raise TypeError(f"Block '{self.block.name}' has no hessian.")
        return self._result("hessian", x, np.array(weights, dtype=float))

    def knows(self, kind: str, x: Array) -> bool:
        """Whether the value or Jacobian at ``x`` is at hand."""
        record = self.memory.known(kind, x, NO_KEY)
        return record is not None and record.failure is None

    def lacks(self, kind: str, x: Array) -> bool:
        """Whether it takes a call of the block's own callback to get this value or Jacobian."""
        return (
            getattr(self.block, kind) is not None
            and self.memory.known(kind, x, NO_KEY) is None
            and not self.memory.is_stored(kind, x, NO_KEY)
        )

    def catch_up(self, build: Record) -> None:
        """Takes the stored value and Jacobian that a restored build once asked for.

        Those of a later build at the same point would correct this one, and so change the steps.
        """
        for kind in ("value", "jacobian"):
            if self.memory.is_stored_before(kind, NO_KEY, build):
                self._record(kind, build.x, NO_KEY)

    def guarded_operator(self, hessian: Any, label: str, account: str) -> Any:
        """Sends the products of a Hessian that is an operator through ``call``."""
        if not isinstance(hessian, LinearOperator):
            return hessian
        source, size = self.source(label), self.shape[1]

        def product(vector: Array) -> Array:
            return self.call(
                label, account, lambda: as_array(hessian @ vector.flatten(), (size,), source)
            )

        return LinearOperator((size, size), matvec=product, dtype=float)

    def use_central_differences(self) -> bool:
        """Moves from forward to central differences. False if there is nothing to change."""
        if self.block.jacobian is not None or self.differences.central:
            return False
        step = self.differences.step ** (2 / 3)
        self.differences = dataclasses.replace(self.differences, central=True, step=step)
        return True

    def measure_noise(self, x: Array) -> bool:
        """Measures the noise at ``x`` and fits the differences to it. True if it is news."""
        value, before = self.value(x), self.noise
        noise = self.differences.noise(self._values, x, value)
        self.noise, self.noise_is_measured = np.maximum(noise, before), True
        # Round-off in a large constant term is noise too, next to what the output varies by.
        relative = noise / np.maximum(1.0, np.minimum(np.abs(value), self._variation))
        significant = (relative > NOISE_THRESHOLD) & (noise > 10 * before)
        if not significant.any():
            return False
        self.is_noisy = True
        step = min(relative.max() ** (1 / 3), LARGEST_DIFFERENCE_STEP)
        self.differences = dataclasses.replace(
            self.differences, central=True, step=max(step, self.differences.step)
        )
        return True

    def _inputs(self, x: Array) -> Array:
        x = np.array(x, dtype=float)
        if x.shape != self.shape[1:]:
            raise ValueError(f"Block '{self.block.name}' has {self.shape[1]} inputs: {x.shape}.")
        if not ((self.differences.lower <= x) & (x <= self.differences.upper)).all():
            raise EvaluationError(f"Block '{self.block.name}': the point is out of bounds.")
        return x

    def _values(self, points: Sequence[Array]) -> list[Array | None]:
        run_side_by_side([(self, x) for x in points], "value")
        records = [self._record("value", x, NO_KEY) for x in points]
        return [record.arrays.get("result") for record in records]

    def _result(self, kind: str, x: Array, key: Array = NO_KEY) -> Any:
        record = self._record(kind, self._inputs(x), key)
        if record.failure is not None:
            raise EvaluationError(record.failure)
        result = record.arrays["result"]
        return result if isinstance(result, LinearOperator) else result.copy()

    def _record(self, kind: str, x: Array, key: Array) -> Record:
        if (record := self.memory.known(kind, x, key)) is not None:
            return record
        if self.memory.is_stored(kind, x, key):
            self.ledger.costs.restored += kind == "value"
            return self._keep(self.memory.restore(kind, x, key))
        self.ledger.check_time()
        if kind == "value" and self.ledger.simulations_left() < 1:
            raise Stop(Status.EVALUATION_LIMIT)
        arguments = (x.copy(), key.copy()) if kind == "hessian" else (x.copy(),)
        return self.receive(kind, x, lambda: getattr(self.block, kind)(*arguments), key)

    def receive(
        self, kind: str, x: Array, produce: Callable[[], Any], key: Array = NO_KEY
    ) -> Record:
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
                return self._keep(Record(self.block.name, kind, x, key, {"result": result}))
            result = self.ledger.from_root(result)
            record = Record(self.block.name, kind, x, key, {"result": result})
        self._keep(record)
        self.memory.write(record)
        return record

    def _keep(self, record: Record) -> Record:
        costs, counter = self.ledger.costs, COUNTERS[record.kind]
        setattr(costs, counter, getattr(costs, counter) + 1)
        costs.failures += record.failure is not None
        self.memory.keep(record)
        return record
