"""A record of scalar operations that becomes one CasADi expression.

A call into CasADi costs far more than the operation that it creates. So the operations are recorded
first, and all those of one kind and depth are then created by a single call on vectors.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import casadi
import numpy as np

Node = int

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    **{
        name: getattr(casadi, name)
        for stem in ("sin", "cos", "tan")
        for name in (stem, f"a{stem}", f"{stem}h", f"a{stem}h")
    },
    "abs": casadi.fabs,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "neg": operator.neg,
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": casadi.power,
    "if": casadi.if_else,
    "gate": lambda condition, passed: casadi.if_else(condition, passed, 0),
    "and": casadi.logic_and,
    "or": casadi.logic_or,
    "not": casadi.logic_not,
    "<": casadi.lt,
    "<=": casadi.le,
    "==": casadi.eq,
    "!=": casadi.ne,
}
# Constants are folded in Python where it can be done, which is many times faster.
ON_FLOATS: dict[str, Callable[..., float]] = {
    **{name: FUNCTIONS[name] for name in ("neg", "prod", "div")},
    "sum": lambda *terms: sum(terms),
    "pow": math.pow,
}
# The depth of a constant. That of a leaf is 0.
CONSTANT = -1


class Batch(NamedTuple):
    """Nodes of one operation and depth, with their numbers of operands and all those in a row."""

    operation: str
    nodes: list[Node]
    counts: Any
    operands: list[Node]


class Graph:
    """Leaves, constants and operations on them. Equal operations are one node."""

    def __init__(self) -> None:
        self.constants: dict[Node, float] = {}
        self.definitions: list[tuple[str, tuple[Node, ...]]] = []
        self._depths: list[int] = []
        self._nodes: dict[Any, Node] = {}
        self._batches: dict[tuple[int, str], list[Node]] = defaultdict(list)
        self._listed: tuple[int, list[Batch]] = 0, []

    def leaf(self) -> Node:
        """A new unknown."""
        self._depths.append(0)
        self.definitions.append(("leaf", ()))
        return len(self._depths) - 1

    def constant(self, number: float) -> Node:
        """The node of a number."""
        node = self._nodes.get(number)
        if node is None:
            node = self._nodes[number] = self.leaf()
            self._depths[node] = CONSTANT
            self.constants[node] = float(number)
        return node

    def apply(self, operation: str, *operands: Node) -> Node:
        """The node of ``"sum"``, or of one of ``FUNCTIONS``, of the operands."""
        definition, depths = (operation, operands), self._depths
        node = self._nodes.get(definition)
        if node is not None:
            return node
        if len(operands) == 2:  # most are, and this is the translation's innermost loop
            first, second = depths[operands[0]], depths[operands[1]]
            depth = first if first > second else second
        else:
            depth = max(map(depths.__getitem__, operands), default=CONSTANT)
        if depth == CONSTANT:
            node = self._nodes[definition] = self._folded(operation, operands)
            return node
        zero = self._nodes.get(0)
        if zero in operands and (
            operation == "prod" or (operation == "div" and operands[0] == zero)
        ):
            return self.constant(0)
        node = self._nodes[definition] = len(depths)
        depths.append(depth + 1)
        self.definitions.append(definition)
        self._batches[depth, operation].append(node)
        return node

    def difference(self, first: Node, second: Node) -> Node:
        """The node of ``first - second``."""
        return self.apply("sum", first, self.apply("neg", second))

    def nodes_of(self, *operations: str) -> list[Node]:
        """The nodes of these operations."""
        batches = (nodes for (_, kind), nodes in self._batches.items() if kind in operations)
        return list(chain.from_iterable(batches))

    def make_leaf(self, node: Node) -> None:
        """Turns an operation into an unknown, wherever it is used."""
        self.definitions[node], self._listed = ("leaf", ()), (0, [])

    def batches(self) -> list[Batch]:
        """All operations, each after its operands."""
        if self._listed[0] != len(self.definitions):
            batches = []
            for (_, operation), made in sorted(self._batches.items()):
                if not (nodes := [node for node in made if self.definitions[node][1]]):
                    continue
                operands = [self.definitions[node][1] for node in nodes]
                counts = np.fromiter(map(len, operands), int, len(nodes))
                batches.append(Batch(operation, nodes, counts, list(chain.from_iterable(operands))))
            self._listed = len(self.definitions), batches
        return self._listed[1]

    def express(
        self,
        wanted: Sequence[Node],
        z: casadi.SX,
        places: Mapping[Node, int],
        cuts: Sequence[Node] = (),
    ) -> Any:
        """A column of the wanted nodes, where each leaf is the entry of ``z`` at its place.

        The ``cuts`` are replaced by the last entries of ``z``, and their definitions are appended.
        """
        size = len(self._depths)
        values = casadi.SX.zeros(size + len(cuts))
        numbers = {node: number for number, node in enumerate(cuts)}
        if places:
            values.nz[list(places)] = _gather(z, list(places.values()))
        values.nz[list(self.constants)] = casadi.DM(list(self.constants.values()))
        for batch in self.batches():
            values.nz[batch.nodes] = casadi.densify(_results(batch, values))
            if cuts and (nodes := [node for node in batch.nodes if node in numbers]):
                values.nz[[size + numbers[node] for node in nodes]] = _gather(values, nodes)
                first = z.numel() - len(cuts)
                values.nz[nodes] = _gather(z, [first + numbers[node] for node in nodes])
        return _gather(values, [*wanted, *range(size, size + len(cuts))])

    def _folded(self, operation: str, operands: Sequence[Node]) -> Node:
        numbers = [self.constants[operand] for operand in operands]
        try:
            return self.constant(ON_FLOATS[operation](*numbers))
        except (KeyError, ValueError, ArithmeticError):
            return self.constant(float(FUNCTIONS[operation](*map(casadi.DM, numbers))))


def _gather(source: casadi.SX, indices: list[int]) -> casadi.SX:
    return casadi.vec(source.nz[indices])


def _results(batch: Batch, values: casadi.SX) -> casadi.SX:
    operation, nodes, counts, operands = batch
    if operation != "sum":
        columns = (operands[first :: counts[0]] for first in range(counts[0]))
        return FUNCTIONS[operation](*(_gather(values, column) for column in columns))
    owners = np.repeat(np.arange(len(nodes)), counts).tolist()
    adder = casadi.Sparsity(len(nodes), len(operands), list(range(len(operands) + 1)), owners)
    return casadi.mtimes(casadi.SX.ones(adder), _gather(values, operands))
