"""Operations at the edge of their domain, where CasADi's rules are not those of Pyomo and ASL."""

import math

from pyomo_tunable.translation.graph import Graph, Node


class Domains:
    """Adds powers, products and choices to a graph so that they are defined where Pyomo's are."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._radicands: dict[Node, Node] = {}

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
        """One of two branches."""
        graph = self._graph
        if condition in graph.constants:
            return then if graph.constants[condition] else otherwise
        return graph.apply("if", condition, then, otherwise)

    def _within_root(self, node: Node, factor: Node) -> Node:
        """Keeps the domain of a square root that CasADi may cancel, as in sqrt(x) ** 2."""
        if factor not in self._radicands:
            return node
        graph = self._graph
        is_outside = graph.apply("<", self._radicands[factor], graph.constant(0))
        return graph.apply("sum", node, graph.apply("gate", is_outside, graph.constant(math.nan)))
