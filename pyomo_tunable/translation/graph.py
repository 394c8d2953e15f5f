"""A record of scalar operations that becomes one CasADi expression.

A call into CasADi costs far more than the operation that it creates. So the operations are recorded
first, and all those of one kind and depth are then created by a single call on vectors.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi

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
    "neg": lambda a: -a,
    "prod": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": casadi.power,
    "if": casadi.if_else,
    "and": casadi.logic_and,
    "<": casadi.lt,
    "<=": casadi.le,
    "==": casadi.eq,
    "!=": casadi.ne,
}


class Graph:
    """Leaves, constants and operations on them. Equal operations are one node."""

    def __init__(self) -> None:
        self.constants: dict[Node, float] = {}
        self._depths: list[int] = []
        self._nodes: dict[Any, Node] = {}
        self._batches: dict[tuple[int, str], dict[Node, tuple[Node, ...]]] = defaultdict(dict)

    def leaf(self) -> Node:
        """A new unknown."""
        self._depths.append(0)
        return len(self._depths) - 1

    def constant(self, number: float) -> Node:
        """The node of a number."""
        node = self._nodes.get(number)
        if node is None:
            node = self._nodes[number] = self.leaf()
            self.constants[node] = float(number)
        return node

    def apply(self, operation: str, *arguments: Node) -> Node:
        """The node of ``"sum"``, or of one of ``FUNCTIONS``, of the arguments."""
        node = self._nodes.get((operation, arguments))
        if node is not None:
            return node
        numbers: list[Any] = [self.constants.get(argument) for argument in arguments]
        if None not in numbers:
            if operation == "sum":
                return self.constant(sum(numbers))
            return self.constant(float(FUNCTIONS[operation](*map(casadi.DM, numbers))))
        if operation == "prod" and 0.0 in numbers:
            return self.constant(0.0)
        node = self._nodes[operation, arguments] = len(self._depths)
        self._depths.append(1 + max([self._depths[argument] for argument in arguments]))
        self._batches[self._depths[node], operation][node] = arguments
        return node

    def difference(self, first: Node, second: Node) -> Node:
        """The node of ``first - second``."""
        return self.apply("sum", first, self.apply("neg", second))

    def express(self, wanted: Sequence[Node], z: casadi.SX, places: Mapping[Node, int]) -> Any:
        """A column of the wanted nodes, where each leaf is the entry of ``z`` at its place."""
        values = casadi.SX.zeros(len(self._depths))

        def gather(source: casadi.SX, indices: Any) -> casadi.SX:
            return casadi.vec(source.nz[list(indices)])

        if places:
            values.nz[list(places)] = gather(z, places.values())
        values.nz[list(self.constants)] = casadi.DM(list(self.constants.values()))
        for (_, operation), batch in sorted(self._batches.items()):
            if operation == "sum":
                terms = [term for arguments in batch.values() for term in arguments]
                owners = [row for row, arguments in enumerate(batch.values()) for _ in arguments]
                adder = casadi.Sparsity(len(batch), len(terms), list(range(len(terms) + 1)), owners)
                results = casadi.mtimes(casadi.SX.ones(adder), gather(values, terms))
            else:
                columns = zip(*batch.values(), strict=True)
                results = FUNCTIONS[operation](*(gather(values, column) for column in columns))
            values.nz[list(batch)] = casadi.densify(results)
        return gather(values, wanted)
