"""A tape's assignments between functions, done on their arrays.

Firedrake would compile an interpolation for each term's adjoint.
"""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_models.full.residuals import rows_of_fields
from firedrake_models.internals import as_checkpoint
from firedrake_models.problem import local_values
from firedrake_models.taped.controls import is_field
from firedrake_models.taped.forms import holding

ARITHMETIC = {
    ufl.classes.Sum: operator.add,
    ufl.classes.Product: operator.mul,
    ufl.classes.Division: operator.truediv,
    ufl.classes.Power: operator.pow,
}
# How UFL writes a number times a vector.
WRAPPERS = (ufl.classes.Indexed, ufl.classes.ComponentTensor)

Gradients = Iterator[tuple[Any, Any]]


class Copy:
    """An assignment of one function to another. Forwards, pyadjoint does not even copy."""

    @staticmethod
    def takes(block: Any, varying: Collection[Any]) -> bool:
        """Whether the block's fields are on one space, and all else in it is a fixed number."""
        target, given = block.get_outputs()[0].output, block.get_dependencies()
        fields = [v.output for v in given if is_field(v.output)]
        numbers = [v for v in given if not is_field(v.output)]
        return (
            is_field(target)
            and bool(fields)
            and all(_is_same(field.function_space(), target.function_space()) for field in fields)
            and all(v not in varying and getattr(v.output, "ufl_shape", 0) == () for v in numbers)
        )

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Gradients:
        yield wanted[0], _dual(wanted[0], local_values(seed))


class Combination(Copy):
    """An assignment of a weighted sum of functions."""

    @staticmethod
    def takes(block: Any, varying: Collection[Any]) -> bool:
        return Copy.takes(block, varying) and all(
            type(node) in ARITHMETIC
            or isinstance(node, (*WRAPPERS, fd.Function, fd.Constant, ufl.classes.RealValue))
            or (isinstance(node, ufl.classes.MultiIndex) and _is_free(node))
            for node in unique_pre_traversal(block.expr)
        )

    def forward(self, block: Any) -> Any:
        values = {
            v.output: local_values(v.saved_output) if is_field(v.output) else float(v.saved_output)
            for v in block.get_dependencies()
        }
        space = block.get_outputs()[0].output.function_space()
        return as_checkpoint(holding(fd.Function, space, _value(block.expr, values)))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Gradients:
        # With fields of the value i, the weight comes apart from a constant term without round-off.
        rest = {
            v.output: 0.0 if is_field(v.output) else float(v.saved_output)
            for v in block.get_dependencies()
        }
        for variable in wanted:
            if is_field(variable.output):
                weight = _value(block.expr, rest | {variable.output: 1j}).imag
                yield variable, _dual(variable, weight * local_values(seed))


class Part:
    """The taking of one of a function's ``subfunctions``."""

    def __init__(self, block: Any) -> None:
        self._rows = rows_of_fields(block.get_dependencies()[-1].output.function_space())

    @staticmethod
    def takes(block: Any, varying: Collection[Any]) -> bool:
        return all(is_field(variable.output) for variable in block.get_dependencies())

    def forward(self, block: Any) -> Any:
        values = local_values(block.get_dependencies()[0].saved_output)[self._rows[block.sub_idx]]
        space = block.get_outputs()[0].output.function_space()
        return as_checkpoint(holding(fd.Function, space, values))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Gradients:
        whole = np.zeros(self._rows[-1].stop)
        whole[self._rows[block.sub_idx]] = local_values(seed)
        yield wanted[0], _dual(wanted[0], whole)


class Merge(Part):
    """The putting back of a part that has been written to."""

    def forward(self, block: Any) -> Any:
        part, whole = block.get_dependencies()
        values = local_values(whole.saved_output)
        values[self._rows[block.sub_idx]] = local_values(part.saved_output)
        return as_checkpoint(holding(fd.Function, whole.output.function_space(), values))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Gradients:
        (part, whole), rest = block.get_dependencies(), local_values(seed)
        own = rest[self._rows[block.sub_idx]].copy()
        rest[self._rows[block.sub_idx]] = 0.0
        yield from (
            (v, _dual(v, share)) for v, share in ((part, own), (whole, rest)) if v in wanted
        )


def _dual(variable: Any, values: Any) -> fd.Cofunction:
    return holding(fd.Cofunction, variable.output.function_space().dual(), values)


def _is_same(first: Any, second: Any) -> bool:
    """Whether two spaces, which may be parts of others, have their rows in the same order."""
    return first.component is second.component is None and (
        (first.mesh(), first.ufl_element(), first.boundary_set)
        == (second.mesh(), second.ufl_element(), second.boundary_set)
    )


def _is_free(indices: Any) -> bool:
    return all(isinstance(index, ufl.classes.Index) for index in indices)


def _value(node: Any, values: Mapping[Any, Any]) -> Any:
    if isinstance(node, WRAPPERS):
        return _value(node.ufl_operands[0], values)
    if type(node) in ARITHMETIC:
        return ARITHMETIC[type(node)](*(_value(operand, values) for operand in node.ufl_operands))
    return values[node] if node in values else float(node)
