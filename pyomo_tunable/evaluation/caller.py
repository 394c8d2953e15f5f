"""Pays for a block's results: makes its calls, and checks, counts and stores what they return."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.evaluation.meter import Meter
from pyomo_tunable.evaluation.shapes import Layout, as_array
from pyomo_tunable.evaluation.workers import Call, Workers
from pyomo_tunable.problem import Block
from pyomo_tunable.record import NO_KEY, Record, address

COUNTERS = {"value": "simulations", "jacobian": "jacobians", "hessian": "hessians"}


class Caller:
    """The calls of one block's true functions. All blocks of a solve share its ``workers``."""

    # Whether one run takes one worker, so that the others are idle.
    takes_spare_runs = True

    def __init__(
        self,
        block: Block,
        bounds: tuple[Array, Array],
        ledger: Ledger,
        memory: Memory,
        workers: Workers,
    ) -> None:
        self.block = block
        self.lower, self.upper = bounds
        self.ledger = ledger
        self.memory = memory
        self.workers = workers
        self.layout = Layout(block.output_names, block.input_names)
        self.shape = self.layout.shape
        self.meter = Meter()
        self._sends_hessians = workers.executor is not None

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

        with self.ledger.timed(account, self.meter.booked):
            answer = self.ledger.together(guarded)
        return self.ledger.from_root(answer) if shared else answer

    def source(self, label: str) -> str:
        """How messages name one of the block's callbacks."""
        return f"Block '{self.block.name}': {label}"

    def lacks(self, kind: str, x: Array, key: Array = NO_KEY) -> bool:
        """Whether it takes a call of the block's own callback to get this result."""
        return getattr(self.block, kind) is not None and not self.memory.holds(kind, x, key)

    def is_paid(self, x: Array) -> bool:
        """Whether a run at ``x`` would take no call."""
        return not self.lacks("value", x)

    def is_started(self, x: Array) -> bool:
        """Whether the run at ``x`` is paid for or under way."""
        return self.memory.holds("value", x) or self.workers.is_running((self, "value", address(x)))

    def is_inside(self, x: Array) -> bool:
        """Whether the simulator may be given these inputs."""
        return bool(((self.lower <= x) & (x <= self.upper) & np.isfinite(x)).all())

    def calls(
        self, kind: str, points: Iterable[Array], key: Array = NO_KEY, is_spare: bool = False
    ) -> Iterator[Call]:
        """The calls that these results still take. What they return is kept until it is used."""
        for x in points:
            if self.is_inside(x) and self.lacks(kind, x, key):
                made = "value" if self.block.is_joint and kind == "jacobian" else kind
                asked = Record(self.block.name, made, x.copy(), key, {}, is_spare=is_spare)
                function = getattr(self.block, made)
                call = Call(
                    function,
                    (x.copy(), key.copy()) if made == "hessian" else (x.copy(),),
                    partial(self._receive, asked),
                    name=(self, *asked.name),
                    is_counted=made == "value",
                    is_wanted=partial(self.lacks, kind, asked.x, key),
                    # With a Jacobian, a block gains too little from workers to be worth an error.
                    is_local=self.block.jacobian is not None
                    and not self.workers.can_send(function, self.source(made)),
                )
                yield self.meter.timing(call, made)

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

    def _pay_for_hessian(self, x: Array, weights: Array) -> None:
        """An operator may be unable to leave its worker. A bug shows again when it is made here."""
        (call,) = self.calls("hessian", [x], weights)
        if self._sends_hessians:
            with suppress(Exception):
                self.workers.run([call])
        if self.lacks("hessian", x, weights):
            self._sends_hessians = False
            self.workers.run_here(call)

    def _receive(self, asked: Record, produce: Callable[[], Any]) -> None:
        """Checks, counts and stores what ``produce`` returns: the answer of a callback."""
        if self.block.is_joint and asked.kind == "value":
            both = cache(lambda: _outputs_and_jacobian(produce(), self.source("value")))
            value = self._checked(asked, lambda: both()[0])
            slopes = dataclasses.replace(value, kind="jacobian")
            if value.failure is None:
                self._store(self._checked(slopes, lambda: both()[1]))
            elif self.memory.holds("value", asked.x):
                self._store(slopes)
            self._store(value)
            return
        try:
            record = self._checked(asked, produce)
        except Exception:
            # A Jacobian need not work where the value fails. If it is needed, it is called again.
            if asked.is_spare and asked.kind == "jacobian":
                return
            raise
        self._store(record)

    def _checked(self, asked: Record, produce: Callable[[], Any]) -> Record:
        kind = asked.kind
        read = getattr(self.layout, "compact_jacobian" if kind == "jacobian" else kind)
        try:
            result = self.call(
                kind, "simulation_seconds", lambda: read(produce(), self.source(kind)), shared=False
            )
        except EvaluationError as error:
            return dataclasses.replace(asked, arrays={}, failure=str(error))
        if isinstance(result, LinearOperator):
            result = self.guarded_operator(result, kind, "simulation_seconds")
        else:
            result = self.ledger.from_root(result)
        return dataclasses.replace(asked, arrays={"result": result})

    def _store(self, record: Record) -> None:
        self._counted(record)
        if not self.memory.holds(record.kind, record.x, record.key):
            if run := record.kind == "jacobian" and self.memory.known("value", record.x, NO_KEY):
                record = dataclasses.replace(record, x=run.x)  # one copy of a large input
            self.memory.arrive(record)
            if not isinstance(record.arrays.get("result"), LinearOperator):
                self.memory.write(record)

    def _counted(self, record: Record) -> Record:
        costs, counter = self.ledger.costs, COUNTERS[record.kind]
        setattr(costs, counter, getattr(costs, counter) + 1)
        costs.failures += record.failure is not None
        self.meter.runs += record.kind == "value"
        return record


def _outputs_and_jacobian(returned: Any, source: str) -> Any:
    if isinstance(returned, float) and not np.isfinite(returned):
        raise EvaluationError(f"{source} returned NaN or inf.")
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            f"{source} returned {returned!r:.60}. With jacobian=True, the pair "
            "(outputs, Jacobian) is wanted."
        )
    return returned
