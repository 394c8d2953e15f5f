"""Which blocks and variables of a tape depend on which."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from pyadjoint import ReducedFunctional
from pyadjoint.reduced_functional import AbstractReducedFunctional


def dependents(blocks: Iterable[Any], variables: Iterable[Any]) -> set[Any]:
    """The ``variables``, and those that the blocks compute from them."""
    reached = set(variables)
    for block in blocks:
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    return reached


def ancestors(tape: Any, results: Iterable[Any], controls: Collection[Any]) -> list[Any]:
    """The blocks that the variables ``results`` need, once the ``controls`` are given."""
    needed, blocks, given = set(results), [], set(controls)
    for block in reversed(tape.get_blocks()):
        outputs = block.get_outputs()
        if not needed.isdisjoint(outputs) and given.isdisjoint(outputs):
            needed.update(block.get_dependencies())
            blocks.append(block)
    return blocks[::-1]


def taped_parts(functional: Any) -> Iterator[Any]:
    """The functional itself if it has a tape; else those that it wraps, as an ensemble's does."""
    if isinstance(functional, ReducedFunctional):
        yield functional
        return
    for value in getattr(functional, "__dict__", {}).values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, AbstractReducedFunctional):
                yield from taped_parts(part)
