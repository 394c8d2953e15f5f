"""Restates ``max``, ``min`` and ``abs`` with bounding variables, where that changes no answer.

Where the model can only gain from a smaller max(a, b), a variable t with a <= t and b <= t does the
same, and is smooth. Likewise for ``abs``, and for a ``min`` that should be large.
"""

from collections import defaultdict
from collections.abc import Sequence

from pyomo_tunable.translation.graph import Graph, Node
from pyomo_tunable.translation.mapping import Row

# What the model wants of a node. One that is wanted both ways is EITHER.
SMALL, LARGE, EITHER = 1, -1, 0
KINKS = {"max": SMALL, "abs": SMALL, "min": LARGE}
INCREASING = {"sum", "max", "min", "exp", "sinh", "tanh", "asinh", "atan"}


def bound_kinks(graph: Graph, objective: Node, rows: Sequence[Row]) -> list[tuple[Node, Row]]:
    """Makes leaves of the kinks that allow it. Returns each with one of the rows that bound it."""
    if not graph.nodes_of(*KINKS):
        return []
    wishes: dict[Node, set[int]] = defaultdict(set, {objective: {SMALL}})
    for row in rows:
        wishes[row.node].add((row.upper is not None) - (row.lower is not None))
    bounds = []
    for node in reversed(range(len(graph.definitions))):
        if node not in wishes:
            continue
        wish = min(wishes[node]) if len(wishes[node]) == 1 else EITHER
        operation, operands = graph.definitions[node]
        passed = [wish * sign for sign in _monotony(graph, operation, operands)]
        if KINKS.get(operation) == wish:
            limits = (None, 0.0) if wish == SMALL else (0.0, None)
            terms = _terms(graph, node)
            graph.make_leaf(node)
            owner = f"a term of {operation}()"
            bounds += [(node, Row(owner, graph.difference(t, node), *limits)) for t in terms]
            if operation != "abs":
                operands, passed = tuple(terms), [wish] * len(terms)
        for operand, wanted in zip(operands, passed, strict=True):
            wishes[operand].add(wanted)
    return bounds[::-1]


def _monotony(graph: Graph, operation: str, operands: Sequence[Node]) -> list[int]:
    """For each operand, 1 if the result rises with it, -1 if it falls, and 0 if that depends."""
    numbers = [graph.constants.get(operand, 0.0) for operand in operands]
    signs = [(number > 0) - (number < 0) for number in numbers]
    if operation == "prod":
        return signs[::-1]
    if operation == "div":
        return [signs[1], 0]
    return [(operation in INCREASING) - (operation == "neg")] * len(operands)


def _terms(graph: Graph, node: Node) -> list[Node]:
    """The terms among which a kink chooses. A max of maxima is one max."""
    kind, operands = graph.definitions[node]
    if kind == "abs":
        return [operands[0], graph.apply("neg", operands[0])]
    terms, waiting = dict[Node, None](), list(operands)
    while waiting:
        operation, below = graph.definitions[term := waiting.pop()]
        if operation == kind:
            waiting += below
        else:
            terms[term] = None
    return list(terms)
