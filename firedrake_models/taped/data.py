"""What a tape does not record of its data: the past values of ``Constant``s, and later changes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from firedrake_models import internals
from firedrake_models.problem import local_values
from firedrake_models.problem.rewriting import dirichlet_data
from firedrake_models.taped.controls import CHANGES, note_change
from firedrake_models.taped.forms import constants_of, parts_of

_COMPUTED_WITH: WeakKeyDictionary[Any, list[Any]] = WeakKeyDictionary()
"""For a block that depends on no control, its ``stamp`` when its output was last known to fit."""


def numbers_of(value: Any) -> Any:
    """This rank's entries of a function, a constant or a number; None of anything else."""
    if isinstance(value, fd.Function | fd.Cofunction):
        return local_values(value)
    if isinstance(value, fd.Constant):
        return value.values().copy()
    return np.ravel(value).astype(float) if isinstance(value, float | np.ndarray) else None


class Data:
    """The data of ``blocks``, which are all that some functionals need of ``tape``.

    A form reads a ``Constant`` as it is now, whatever it was when the form was taped.

    Attributes:
        constants: for each block, those that it reads in this way.
        leaves: the variables that the blocks take and do not compute.
    """

    def __init__(self, tape: Any, blocks: Sequence[Any], controls: Collection[Any]) -> None:
        self._blocks = blocks
        self._places = {block: place for place, block in enumerate(tape.get_blocks())}
        self._known: dict[int, tuple[Any, list[Any]]] = {}
        self.constants = {block: self._read_by(block) for block in blocks}
        self._all = list({c: None for found in self.constants.values() for c in found})
        computed = {variable for block in blocks for variable in block.get_outputs()}
        given = {variable: None for block in blocks for variable in block.get_dependencies()}
        self.leaves = [v for v in given if v not in computed and v not in controls]
        self._taped = [v for v in given if isinstance(v.output, fd.Constant) and v not in controls]

        # An assignment is the script's own if the script goes on to use the Constant or to finish.
        self._assignments: dict[Any, list[tuple[int, Any]]] = defaultdict(list)
        self.later: set[Any] = set()
        end, used = self._places[blocks[-1]] if blocks else 0, set()
        is_any = any(type(block) is internals.ConstantAssignBlock for block in self._places)
        for block, place in reversed(self._places.items() if is_any else ()):
            if type(block) is not internals.ConstantAssignBlock:
                used.update(self._read_by(block))
                used.update(_taped_constants(block))
            elif (constant := block.get_outputs()[0].output) in used or place < end:
                values = [numbers_of(v.saved_output) for v in block.get_dependencies()]
                self._assignments[constant].insert(0, (place, np.ravel(values)))
            else:
                self.later.add(constant)
        self._clocks: set[Any] = set()
        for block in blocks if is_any else ():
            read = self.constants[block] + _taped_constants(block)
            self._clocks.update(constant for constant in read if self._ticks(constant, block))

    def outdated(self, block: Any) -> Any:
        """A ``Constant`` that the script changed after the block had read it, or None."""
        for constant in self._clocks.intersection(self.constants[block]):
            then = self._value_at(constant, block)
            if self._ticks(constant, block) and not _is_equal(then, constant.values()):
                return constant
        return None

    def may_have_changed(self, block: Any) -> list[Any]:
        """The block's ``Constant``s that the user may have changed since the script ended."""
        return [
            constant
            for constant in dict.fromkeys(self.constants[block])
            if constant not in self._clocks
            and not _is_equal(self._value_at(constant, block), constant.values())
        ]

    def renew_taped_constants(self) -> bool:
        """Assignments and conditions keep a copy of a ``Constant``, which takes its new value.

        Tells whether any had one.
        """
        old = [v for v in self._taped if v.output not in self._clocks and not is_present(v)]
        for variable in old:
            variable.checkpoint = fd.Constant(
                numbers_of(variable.output).reshape(variable.output.ufl_shape)
            )
            note_change(variable)
        return bool(old)

    def stamp(self) -> list[Any]:
        """Changes when the user changes a ``Constant``, or a simulator changes a variable."""
        constants = (*self._all, *(variable.output for variable in self._taped))
        return [c.values().tobytes() for c in constants] + [CHANGES.get(v) for v in self.leaves]

    def is_stale(self, block: Any) -> bool:
        """Whether a block's own data have changed since it was settled, or else since taping."""
        stamp = self._stamp_of(block)
        if block in _COMPUTED_WITH:
            return stamp != _COMPUTED_WITH[block]
        return any(variable in CHANGES for variable in block.get_dependencies())

    def is_settled(self, block: Any) -> bool:
        """Whether it is known with which data a block's output was computed."""
        return block in _COMPUTED_WITH

    def settle(self, block: Any, fits: bool = True) -> None:
        """Notes whether a block's output fits its present data."""
        _COMPUTED_WITH[block] = self._stamp_of(block) if fits else [None]

    def _stamp_of(self, block: Any) -> list[Any]:
        values = [c.values().tobytes() for c in self.constants[block] if c not in self._clocks]
        return values + [CHANGES.get(variable, 0) for variable in block.get_dependencies()]

    def _read_by(self, block: Any) -> list[Any]:
        if type(block) is internals.FunctionAssignBlock:
            return []
        found = []
        for part in [*parts_of(block), *untaped_dirichlet_data(block)]:
            if id(part) not in self._known:
                self._known[id(part)] = part, constants_of(part)
            found += self._known[id(part)][1]
        return found

    def _value_at(self, constant: Any, block: Any) -> Any:
        """What the script had last assigned; None if nothing."""
        place = self._places[block]
        earlier = [values for at, values in self._assignments.get(constant, ()) if at < place]
        return earlier[-1] if earlier else None

    def _ticks(self, constant: Any, block: Any) -> bool:
        """Whether the script gave a ``Constant`` another value after the block."""
        place, then = self._places[block], self._value_at(constant, block)
        later = (values for at, values in self._assignments.get(constant, ()) if at > place)
        return any(not _is_equal(then, values) for values in later)


def untaped_dirichlet_data(block: Any) -> list[Any]:
    """The expressions in a solve's conditions. pyadjoint does not see what they contain."""
    conditions = [c for c in getattr(block, "bcs", ()) if isinstance(c, fd.DirichletBC)]
    return [data for c in conditions if (data := dirichlet_data(c)).ufl_operands]


def is_present(variable: Any) -> bool:
    """Whether the tape holds the values that a variable's object has now, on all ranks."""
    return _holds(variable, variable.output)


def stored_late(blocks: Sequence[Any]) -> list[Any]:
    """The blocks whose output ``+=`` or its like may have changed before the tape stored it.

    Firedrake stores a value at its first use, and tapes such an update after making it. The old
    value then looks like the new. Irksome's steps end in one.
    """
    late = set()
    for block in reversed(blocks):
        if type(block) in (internals.FunctionAssignBlock, internals.FunctionMergeBlock):
            (new,) = block.get_outputs()
            for old in block.get_dependencies():
                if old.output is new.output and (new in late or _holds(old, new.saved_output)):
                    late.add(old)
    return [block for block in blocks if not late.isdisjoint(block.get_outputs())]


def _holds(variable: Any, value: Any) -> bool:
    taped = numbers_of(variable.saved_output)
    is_same = taped is None or np.array_equal(taped, numbers_of(value), equal_nan=True)
    is_shared = isinstance(variable.output, fd.Function | fd.Cofunction)
    return not variable.output.comm.allreduce(int(not is_same)) if is_shared else is_same


def is_overwritten(variable: Any) -> bool:
    """Whether a function has been changed since its last use, and the tape has not seen it."""
    value = variable.output
    is_last = isinstance(value, fd.Function) and value.block_variable is variable
    return is_last and not is_present(variable)


def _taped_constants(block: Any) -> list[Any]:
    return [v.output for v in block.get_dependencies() if isinstance(v.output, fd.Constant)]


def _is_equal(first: Any, second: Any) -> bool:
    return first is not None and first.size in (1, second.size) and bool(np.all(first == second))
