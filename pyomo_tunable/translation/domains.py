"""Operations at the edge of their domain, where CasADi's rules are not those of Pyomo and ASL."""

import math

from pyomo_tunable.translation.graph import Graph, Node

# These can give NaN or inf, in their value or a derivative, from finite operands.
PARTIAL = {"sqrt", "log", "log10", "asin", "acos", "acosh", "atanh", "exp", "sinh", "cosh"}


class Domains:
    """Adds powers, products and choices to a graph so that they are defined where Pyomo's are."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._radicands: dict[Node, Node] = {}
        self._may_fail: list[bool] = []

    def root(self, radicand: Node) -> Node:
        """The square root."""
        node = self._graph.apply("sqrt", radicand)
        if node not in self._graph.constants:
            self._radicands[node] = self._radicands[self._graph.apply("neg", node)] = radicand
        return node

    def power(self, base: Node, exponent: Node) -> Node:
        """``base ** exponent``. Where it is 0 for all nearby exponents, so is that derivative."""
        graph, apply = self._graph, self._graph.apply
        if graph.constants.get(exponent) == 0.5:
            return self.root(base)
        if exponent in graph.constants or graph.constants.get(base, 0) != 0:
            return self._within_root(apply("pow", base, exponent), base)
        # The slope in a base that can move is 0 only for exponents above 1.
        least = graph.constant(0 if base in graph.constants else 1)
        vanishes = apply("and", apply("==", base, graph.constant(0)), apply("<", least, exponent))
        return apply(
            "prod", apply("not", vanishes), apply("pow", apply("sum", base, vanishes), exponent)
        )

    def product(self, first: Node, second: Node) -> Node:
        """``first * second``."""
        node = self._graph.apply("prod", first, second)
        return self._within_root(node, first) if second in self._radicands else node

    def choice(self, condition: Node, then: Node, otherwise: Node) -> Node:
        """One of two branches. A NaN in the other reaches no derivative."""
        graph = self._graph
        if condition in graph.constants:
            return then if graph.constants[condition] else otherwise
        opposite = graph.apply("not", condition)
        return graph.apply(
            "if", condition, self._gated(then, condition), self._gated(otherwise, opposite)
        )

    def _within_root(self, node: Node, factor: Node) -> Node:
        """Keeps the domain of a square root that CasADi may cancel, as in sqrt(x) ** 2."""
        if factor not in self._radicands:
            return node
        graph = self._graph
        is_outside = graph.apply("<", self._radicands[factor], graph.constant(0))
        return graph.apply("sum", node, graph.apply("gate", is_outside, graph.constant(math.nan)))

    def _gated(self, branch: Node, condition: Node) -> Node:
        """A copy of the part of ``branch`` that may fail, with a gate on all that enters it.

        A node that two branches share would multiply its NaN by an adjoint of zero.
        """
        graph, may_fail = self._graph, self._failures()
        part, waiting = set(), [branch]
        while waiting:
            if may_fail[node := waiting.pop()] and node not in part:
                part.add(node)
                waiting += graph.definitions[node][1]
        copies: dict[Node, Node] = {}

        def entering(node: Node) -> Node:
            if node in graph.constants:
                return node
            return copies[node] if node in part else graph.apply("gate", condition, node)

        for node in sorted(part):
            operation, operands = graph.definitions[node]
            copies[node] = graph.apply(operation, *map(entering, operands))
        return copies.get(branch, branch)

    def _failures(self) -> list[bool]:
        """For each node, whether it or one below it may fail."""
        constants, known = self._graph.constants, self._may_fail
        for operation, operands in self._graph.definitions[len(known) :]:
            second = constants.get(operands[-1], math.nan) if operands else math.nan
            known.append(
                operation in PARTIAL
                or (operation == "div" and not abs(second) > 0)
                or (operation == "pow" and not (second >= 0 and second.is_integer()))
                or any(known[operand] for operand in operands)
            )
        return known
