"""The single calls behind a block's rungs: checked, shared between rungs, and checkpointed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.shapes import Layout, as_array
from pyomo_tunable.evaluation.workers import Call
from pyomo_tunable.fidelities import Fidelities, Part, Rung
from pyomo_tunable.record import Record, address

READERS = {"value": Layout.value, "jacobian": Layout.jacobian, "error": Layout.bound}


class Parts:
    """The results of one block's parts. ``made`` counts the values among them.

    A lone cheap simulator without a declared cost counts as too quick for an executor, and need
    not be fit to be sent to one. Its calls ``are_local``.
    """

    def __init__(self, box: BlackBox) -> None:
        self.made = 0
        self._box = box
        self._known: dict[bytes, Record] = {}
        declared = box.block.surrogate
        rungs = declared.rungs if isinstance(declared, Fidelities) and not declared.finest else []
        self.are_local = len(rungs) == 1 and bool(np.isnan(rungs[0].cost))
        self._stand_ins = _tighter_runs(box, rungs) if len(rungs) > 1 else {}

    def is_paid(self, part: Part, x: Array) -> bool:
        """Whether this solve or its checkpoint has the result."""
        name = address(x, np.array(part.key))
        return name in self._known or self._box.memory.is_stored(
            "call", x, self._stored(part, name)
        )

    def found(self, part: Part, x: Array) -> Record | None:
        """The result, if it is paid for."""
        name, memory = address(x, np.array(part.key)), self._box.memory
        if name not in self._known and memory.is_stored("call", x, key := self._stored(part, name)):
            self._keep(part, memory.restore("call", x, key))
        return self._known.get(name)

    def forget(self, part: Part, x: Array) -> None:
        """Frees a result that nothing else will ask for."""
        self._known.pop(address(x, np.array(part.key)), None)

    def call(self, part: Part, x: Array, account: str, then: Callable[[], None]) -> Call:
        """The call that gets the result. ``then`` is told of it once it is in."""

        def checked(produce: Callable[[], Any]) -> dict[str, Array]:
            try:
                returned = produce()
            except Exception as error:
                if not part.is_tentative:
                    raise
                raise EvaluationError(f"{type(error).__name__}: {error}") from error
            return read(part, returned, self._box.layout)

        def receive(produce: Callable[[], Any]) -> None:
            box, failure, arrays = self._box, None, {}
            if part.is_limited:
                box.ledger.charge()
            try:
                arrays = box.call(part.label, account, lambda: checked(produce))
            except EvaluationError as error:
                failure = str(error)
            record = Record(box.block.name, "call", x, np.array(part.key), arrays, failure)
            self._keep(part, record)
            box.memory.write(record)
            then()

        name, source = (self, address(x, np.array(part.key))), self._box.source(part.label)
        return Call(
            part.function,
            (x.copy(), *part.arguments),
            receive,
            name,
            is_counted=part.is_limited,
            is_wanted=lambda: not self.is_paid(part, x),
            is_local=self.are_local or not self._box.workers.can_send(part.function, source),
        )

    def _keep(self, part: Part, record: Record) -> None:
        self.made += "value" in part.returns
        self._known[address(record.x, np.array(part.key))] = record

    def _stored(self, part: Part, name: bytes) -> Array:
        """The key of the stored call that serves for this one."""
        return self._stand_ins.get(name, np.array(part.key))


def _tighter_runs(box: BlackBox, rungs: Sequence[Rung]) -> dict[bytes, Array]:
    """The keys of a knob's stored runs between its rungs, by the call on the next looser one."""
    tolerances, found = np.array([rung.accuracy for rung in rungs]), {}
    for record in box.memory.stored.left("call"):
        if record.key.size == 1 and record.failure is None and record.key[0] not in tolerances:
            looser = tolerances[tolerances > record.key[0]]
            if looser.size and not box.memory.is_stored("call", record.x, looser[-1:]):
                found[address(record.x, looser[-1:])] = record.key
    return found


def read(part: Part, returned: Any, layout: Layout) -> dict[str, Array]:
    """What a call returned, as arrays by name. A Jacobian beside other results may be missing."""
    if len(part.returns) == 1:
        return {part.returns[0]: READERS[part.returns[0]](layout, returned, part.label)}
    if isinstance(returned, float):
        as_array(returned, (), part.label)  # a lone NaN says "no result"
    if not isinstance(returned, tuple | list) or len(returned) != len(part.returns):
        wanted = ", ".join(part.returns)
        raise TypeError(f"{part.label} returned {returned!r:.60}; ({wanted}) is wanted.")
    return {
        name: READERS[name](layout, entry, f"{part.label}, as its {name.replace('j', 'J')},")
        for name, entry in zip(part.returns, returned, strict=True)
        if entry is not None or name != "jacobian"
    }
