"""Reads Pyomo expressions into a ``Graph``."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_tunable.translation.domains import Domains
from pyomo_tunable.translation.external import ExternalCalls
from pyomo_tunable.translation.graph import FUNCTIONS, Graph, Node
from pyomo_tunable.translation.refusals import UnsupportedModelError, require_attached

OPERATIONS = {
    expr.SumExpression: "sum",
    expr.LinearExpression: "sum",
    expr.MonomialTermExpression: "prod",
    expr.NegationExpression: "neg",
    expr.DivisionExpression: "div",
    expr.EqualityExpression: "==",
    relational_expr.NotEqualExpression: "!=",
}
STEP_FUNCTIONS = ("ceil", "floor")
# Operations below this depth are read once, since a recurrence may use each many times.
DEEP = 6


class ExpressionReader:
    """Turns expressions into nodes. Parameters and fixed variables become constants.

    Attributes:
        variables: The Pyomo variable of each leaf that has one.
        leaves: The leaf of each of those variables, by ``id``.
        calls: The calls of external functions.
        fixed: The fixed variables met, by ``id``.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.variables: dict[Node, Any] = {}
        self.calls = ExternalCalls(graph, self.variables)
        self.fixed: dict[int, Any] = {}
        self._domains = Domains(graph)
        self._makers: dict[type, Callable[..., Node]] = {
            **{kind: partial(graph.apply, operation) for kind, operation in OPERATIONS.items()},
            expr.ProductExpression: self._domains.product,
            expr.PowExpression: self._domains.power,
            expr.Expr_ifExpression: self._domains.choice,
        }
        self.leaves: dict[int, Node] = {}
        # The nodes of variables, parameters and named expressions by ``id``. Holding on to the
        # objects keeps the ids theirs.
        self._known: dict[int, Node] = {}
        self._held: list[Any] = []
        self._owner: Any = None

    def read(self, expression: Any, owner: Any) -> Node:
        """The node of an expression. ``owner`` is the component that messages name.

        Pyomo's own walker, with its calls for every child, takes three times as long.
        """
        self._owner = owner
        known, makers, constant = self._known, self._makers, self.graph.constant
        above: list[tuple[Any, Iterator[Any], list[Any]]] = []
        parent, children, operands = None, iter([expression]), list[Any]()
        while True:
            for child in children:
                kind = child.__class__
                if kind in native_numeric_types:
                    operands.append(constant(child))
                elif (kind not in makers or len(above) > DEEP) and (
                    node := known.get(id(child))
                ) is not None:
                    operands.append(node)
                elif kind in makers or self._has_operands(child):
                    above.append((parent, children, operands))
                    parent, children, operands = child, iter(child.args), []
                    break
                else:
                    operands.append(self._terminal(child, parent))
            else:
                if parent is None:
                    return operands[0]
                make = makers.get(parent.__class__)
                node = make(*operands) if make else self._other(parent, operands)
                if len(above) > DEEP:
                    self._remembered(parent, node)
                parent, children, operands = above.pop()
                operands.append(node)

    def leaf(self, variable: Any) -> Node:
        """The leaf of a variable, fixed or not."""
        node = self.leaves.get(id(variable))
        if node is None:
            node = self.leaves[id(variable)] = self.graph.leaf()
            self.variables[node] = variable
        return node

    @staticmethod
    def _has_operands(child: Any) -> bool:
        return (
            child.__class__ not in native_types
            and child.is_expression_type()
            and child.is_potentially_variable()
        )

    def _terminal(self, child: Any, parent: Any) -> Node | None:
        if child.__class__ in native_types or not child.is_potentially_variable():
            if isinstance(parent, expr.ExternalFunctionExpression):
                return None  # it may be text, and reaches the function as it is
            return self._remembered(child, self._constant(child))
        if not child.is_variable_type():
            raise self._unsupported(f"the {type(child).__name__} '{child}'")
        require_attached(child, self._owner)
        if child.fixed:
            self.fixed[id(child)] = child
        return self._remembered(child, self._constant(child) if child.fixed else self.leaf(child))

    def _remembered(self, thing: Any, node: Node) -> Node:
        self._known[id(thing)] = node
        self._held.append(thing)
        return node

    def _other(self, node: Any, operands: list[Node]) -> Node:
        apply = self.graph.apply
        if node.is_named_expression_type():
            return self._remembered(node, operands[0])
        if isinstance(node, expr.UnaryFunctionExpression) and (name := node.getname()) in FUNCTIONS:
            if name in STEP_FUNCTIONS and operands[0] not in self.graph.constants:
                raise self._unsupported(f"{name}() of a variable, which is not smooth")
            return self._domains.root(*operands) if name == "sqrt" else apply(name, *operands)
        if isinstance(node, numeric_expr.MaxExpression | numeric_expr.MinExpression):
            return reduce(partial(apply, node.getname()), operands)
        if isinstance(node, expr.InequalityExpression):
            return apply("<" if node.strict else "<=", *operands)
        if isinstance(node, expr.RangedExpression):
            first, second = ("<" if strict else "<=" for strict in node.strict)
            return apply("and", apply(first, *operands[:2]), apply(second, *operands[1:]))
        if isinstance(node, expr.ExternalFunctionExpression):
            output = self.calls.output(node, operands)
            return self._constant(node) if output is None else output
        raise self._unsupported(f"a {type(node).__name__} ('{node.getname()}')")

    def _constant(self, constant: Any) -> Node:
        try:
            return self.graph.constant(float(constant() if callable(constant) else constant))
        except (TypeError, ValueError, ArithmeticError) as error:
            message = f"'{self._owner.name}' contains '{constant}', which has no numeric value."
            raise ValueError(message) from error

    def _unsupported(self, what: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"'{self._owner.name}' contains {what}. It is not supported.")
