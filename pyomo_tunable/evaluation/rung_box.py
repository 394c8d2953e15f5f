"""A rung as a black box."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.evaluation.parts import Parts
from pyomo_tunable.evaluation.workers import Call
from pyomo_tunable.fidelities import Mean, Part, Rung
from pyomo_tunable.problem import Block
from pyomo_tunable.record import NO_KEY, Record


class RungBox(BlackBox):
    """A box whose runs are sums of parts. As it stands, it is the truth of an ``Average``."""

    _account = "simulation_seconds"

    def __init__(self, *arguments: Any, parts: Parts | None = None, **named: Any) -> None:
        super().__init__(*arguments, **named)
        assert isinstance(self.block.value, Mean)
        self.rung, self.parts = self.block.value.rung, parts or Parts(self)
        self.takes_spare_runs = self.rung.variances is None
        self.states_errors = self.rung.variances is not None or "error" in self.rung.parts

    def calls(
        self, kind: str, points: Iterable[Array], key: Array = NO_KEY, is_spare: bool = False
    ) -> Iterator[Call]:
        for x in points:
            asked = Record(self.block.name, kind, x.copy(), key, {}, is_spare=is_spare)
            if not (self.is_inside(x) and self.lacks(kind, x)) or self._sum_up(asked):
                continue
            if not self._may_run(asked):
                return
            parts = self.rung.parts[kind]
            waiting = {part for part in parts if not self.parts.is_paid(part, x)}
            for part in parts:
                if part in waiting and self.lacks(kind, x):  # one failure settles it
                    then = partial(self._take_part, asked, part, waiting)
                    call = self.parts.call(part, asked.x, self._account, then)
                    yield self.meter.timing(call, kind, len(parts))

    def value(self, x: Array) -> Array:
        """While the last scenarios of a mean are under way, idle workers start on its Jacobian."""
        if self.takes_spare_runs or self.workers.count == 1 or self.is_paid(x):
            return super().value(x)
        with self.workers.sparing(list(self.calls("jacobian", [x], is_spare=True))):
            return super().value(x)

    def is_paid(self, x: Array) -> bool:
        return not self.lacks("value", x) or all(
            self.parts.is_paid(part, x) for part in self.rung.parts["value"]
        )

    def stated_errors(self, x: Array) -> tuple[Array, Array]:
        """What the simulator says of its outputs' errors, and of their slopes' over one size."""
        if (variances := self.rung.variances) is not None:

            def standard_error(kind: str, scale: Array | float) -> Array:
                samples = self._results(kind, x) * scale
                squares = (samples - np.tensordot(self.rung.weights, samples, 1)) ** 2
                return np.sqrt(variances @ squares.reshape(*squares.shape[:2], -1).sum(axis=2))

            errors = standard_error("value", 1.0)
            has_slopes = self.block.jacobian is not None
            return errors, standard_error("jacobian", self.sizes) if has_slopes else errors
        (errors,) = self._results("error", x)
        return errors, errors

    def _results(self, kind: str, x: Array) -> Array:
        """What each part gives, in a row."""
        parts = self.rung.parts[kind]
        self.workers.run(
            self.parts.call(part, x.copy(), self._account, lambda: None)
            for part in parts
            if not self.parts.is_paid(part, x)
        )
        results = []
        for record in (self.parts.found(part, x) for part in parts):
            assert record is not None
            if kind not in record.arrays:
                raise EvaluationError(record.failure or f"{self.source(kind)} is missing.")
            results.append(record.arrays[kind])
        return np.array(results)

    def see(self, record: Record) -> Record:
        if self.rung.variances is not None:  # those of a stored mean count too
            for part in self.rung.parts[record.kind]:
                self.parts.found(part, record.x)
        return super().see(record)

    def see_runs(self, points: Iterable[Array]) -> None:
        for x in points:
            if self.lacks("value", x):
                self._sum_up(Record(self.block.name, "value", x, NO_KEY, {}, is_spare=True))
            super().see_runs([x])

    def _may_run(self, asked: Record) -> bool:
        """``max_evaluations`` counts whole runs."""
        if asked.kind == "value" and not asked.is_spare:
            self.ledger.require_budget()
        return asked.kind != "value" or self.ledger.simulations_left() >= 1

    def _take_part(self, asked: Record, part: Part, waiting: set[Part]) -> None:
        record = self.parts.found(part, asked.x)
        waiting.discard(part)
        if (not waiting or (record and record.failure)) and self.lacks(asked.kind, asked.x):
            self._sum_up(asked)

    def _sum_up(self, asked: Record) -> bool:
        """Makes a result of the parts that are in. False if it takes more of them."""
        kind, x = asked.kind, asked.x
        records = [self.parts.found(part, x) for part in self.rung.parts[kind]]
        failure = next((r.failure for r in records if r is not None and r.failure), None)
        if failure is None and any(record is None for record in records):
            return False

        def total() -> Array:
            if failure is not None:
                raise EvaluationError(failure)
            return np.tensordot(self.rung.weights, self._results(kind, x), 1)

        self._receive(asked, total)
        self._summed(kind, x, records[0])
        return True

    def _summed(self, kind: str, x: Array, first: Record | None) -> None:
        """Is told of each result, with its first part."""


class CheapBox(RungBox):
    """A rung below the ``truth``. Its runs count as calls of a surrogate."""

    _account = "surrogate_seconds"

    def __init__(self, truth: BlackBox, rung: Rung, parts: Parts) -> None:
        block = truth.block
        own = Block(
            block.name,
            block.inputs,
            block.input_names,
            block.output_names,
            value=Mean(rung, "value"),
            jacobian=Mean(rung, "jacobian") if "jacobian" in rung.parts else None,
            comm=block.comm,
            failures=block.failures,
            metric=block.metric,
            structure=block.structure,
        )
        settings = truth.ledger.settings
        step, trusted = settings.difference_step, settings.is_set("difference_step")
        differences = Differences(truth.lower, truth.upper, truth.sizes, step, trusted)
        memory = Memory(truth.ledger, [], None)
        super().__init__(own, differences, truth.ledger, memory, workers=truth.workers, parts=parts)
        self.stated_noise = np.zeros(self.shape[0])
        truth.followers.append(self)
        self.takes_spare_runs &= not parts.are_local
        self._truth = truth

    def noise(self, value: Array) -> Array:
        return np.maximum(super().noise(value), self.stated_noise)

    def note(self, kind: str, x: Array, key: Array, points: Sequence[Array]) -> None:
        self._truth.note(kind, x, self._own(key), points)

    def noted(self, kind: str, x: Array, key: Array) -> list[Array] | None:
        return self._truth.noted(kind, x, self._own(key))

    def _own(self, key: Array) -> Array:
        """The key under which the truth's checkpoint holds a note of this rung."""
        return np.append(key, self.rung.parts["value"][-1].key)

    def _may_run(self, asked: Record) -> bool:
        return True

    def _summed(self, kind: str, x: Array, first: Record | None) -> None:
        part = self.rung.parts[kind][0]
        if self.rung.variances is None and len(part.returns) == 1:
            self.parts.forget(part, x)
        # Whether a Jacobian comes with the value shows only once there is one.
        if "jacobian" in part.returns and first and first.arrays and "jacobian" not in first.arrays:
            self.block = dataclasses.replace(self.block, jacobian=None)

    def _counted(self, record: Record) -> Record:
        self.ledger.costs.surrogate_calls += record.kind == "value"
        self.meter.runs += record.kind == "value"
        return record
