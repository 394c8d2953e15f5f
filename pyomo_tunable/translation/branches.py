"""Keeps a NaN in the branch that ``Expr_if`` does not take out of the derivatives.

A reverse sweep would multiply it by an adjoint of zero. So whatever enters an operation that may
fail passes a gate, which is open only while the operation's result is in use.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce

from pyomo_tunable.translation.graph import Graph, Node

# These can give NaN or inf, in their value or a derivative, from finite operands.
PARTIAL = {"sqrt", "log", "log10", "asin", "acos", "acosh", "atanh", "exp", "sinh", "cosh"}
# These have no derivative to spoil.
LOGICAL = {"<", "<=", "==", "!=", "and", "not"}


def with_gates(graph: Graph, roots: Sequence[Node]) -> list[Node]:
    """Nodes with the values of ``roots``. The graph grows by a few nodes for each that may fail."""
    if not graph.nodes_of("if"):
        return list(roots)
    in_use, gated = _conditions_of_use(graph, roots), dict[Node, Node]()
    for node in sorted(in_use):
        operation, operands = graph.definitions[node]
        entering = [gated.get(operand, operand) for operand in operands]
        if (condition := in_use[node]) not in graph.constants:
            entering = [
                new
                if old in graph.constants or in_use.get(old) == condition
                else graph.apply("gate", condition, new)
                for old, new in zip(operands, entering, strict=True)
            ]
        gated[node] = graph.apply(operation, *entering)
    return [gated.get(root, root) for root in roots]


def _conditions_of_use(graph: Graph, roots: Sequence[Node]) -> dict[Node, Node]:
    """For each node below ``roots`` that may fail, the condition under which its result counts."""
    may_fail, always = _failures(graph), graph.constant(1)
    uses: dict[Node, set[Node]] = defaultdict(set, {root: {always} for root in roots})
    in_use = {}
    for node in reversed(range(len(may_fail))):
        if not (may_fail[node] and node in uses):
            continue
        cases = sorted(uses[node])
        used = always if always in cases else reduce(partial(graph.apply, "or"), cases)
        in_use[node] = used
        operation, operands = graph.definitions[node]
        if operation == "if":
            sides = operands[0], graph.apply("not", operands[0])
            for side, branch in zip(sides, operands[1:], strict=True):
                uses[branch].add(side if used == always else graph.apply("and", used, side))
        else:
            for operand in operands:
                uses[operand].add(used)
    return in_use


def _failures(graph: Graph) -> list[bool]:
    """For each node, whether it or one below it may fail."""
    known: list[bool] = []
    for operation, operands in graph.definitions:
        second = graph.constants.get(operands[-1], math.nan) if operands else math.nan
        known.append(
            operation in PARTIAL
            or (operation == "div" and not abs(second) > 0)
            or (operation == "pow" and not (second >= 0 and second.is_integer()))
            or (operation not in LOGICAL and any(known[operand] for operand in operands))
        )
    return known
