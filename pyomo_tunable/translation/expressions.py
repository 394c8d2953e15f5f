"""Reads Pyomo expressions into a ``Graph``."""

from collections import Counter
from dataclasses import dataclass
from functools import reduce
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types, value
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core import expr
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_tunable.problem import Block
from pyomo_tunable.translation.external import FREE, external_block
from pyomo_tunable.translation.graph import FUNCTIONS, Graph, Node

OPERATIONS = {
    expr.SumExpression: "sum",
    expr.LinearExpression: "sum",
    expr.ProductExpression: "prod",
    expr.MonomialTermExpression: "prod",
    expr.NegationExpression: "neg",
    expr.DivisionExpression: "div",
    expr.PowExpression: "pow",
    expr.Expr_ifExpression: "if",
    expr.EqualityExpression: "==",
    relational_expr.NotEqualExpression: "!=",
}
STEP_FUNCTIONS = ("ceil", "floor")


class UnsupportedModelError(IncompatibleModelError, ValueError):
    """The model has something that a solver for smooth, continuous problems cannot take."""


@dataclass(frozen=True)
class Placed:
    """A black box in the graph: the leaves that it reads, and those that hold its outputs."""

    block: Block
    inputs: list[Node]
    outputs: list[Node]


class ExpressionReader(StreamBasedExpressionVisitor):
    """Turns expressions into nodes. Parameters and fixed variables become constants.

    Attributes:
        variables: The Pyomo variable of each leaf that has one.
        calls: A black box for each distinct call of an external function.
        arguments: For each expression that is an argument of such a call, the leaf that stands
            for it as the box's input.
        fixed: The fixed variables met, by ``id``.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.variables: dict[Node, Any] = {}
        self.calls: dict[Any, Placed] = {}
        self.arguments: dict[Node, Node] = {}
        self.fixed: dict[int, Any] = {}
        self._known: dict[int, Node] = {}
        self._call_counts: Counter[str] = Counter()
        self._owner: Any = None

    def read(self, expression: Any, owner: Any) -> Node:
        """The node of an expression. ``owner`` is the component that messages name."""
        self._owner = owner
        return self.walk_expression(expression)

    def leaf(self, variable: Any) -> Node:
        """The leaf of a variable, fixed or not."""
        node = self._known.get(id(variable))
        if node is None:
            node = self._known[id(variable)] = self.graph.leaf()
            self.variables[node] = variable
        return node

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, child: Any, index: int) -> tuple[bool, Any]:
        if child.__class__ in native_numeric_types:
            return False, self.graph.constant(child)
        if child.__class__ in native_types or not child.is_potentially_variable():
            if isinstance(parent, expr.ExternalFunctionExpression):
                return False, None  # it may be text, and reaches the function as it is
            return False, self._constant(child)
        if child.is_variable_type():
            if not child.fixed:
                return False, self.leaf(child)
            self.fixed[id(child)] = child
            return False, self._constant(child)
        if not child.is_expression_type():
            raise self._unsupported(f"the {type(child).__name__} '{child}'")
        if child.is_named_expression_type() and id(child) in self._known:
            return False, self._known[id(child)]
        return True, None

    def exitNode(self, node: Any, operands: list[Node]) -> Node:
        apply = self.graph.apply
        if (operation := OPERATIONS.get(node.__class__)) is not None:
            return apply(operation, *operands)
        if node.is_named_expression_type():
            self._known[id(node)] = operands[0]
            return operands[0]
        if isinstance(node, expr.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            if node.getname() in STEP_FUNCTIONS and operands[0] not in self.graph.constants:
                raise self._unsupported(f"{node.getname()}() of a variable, which is not smooth")
            return apply(node.getname(), *operands)
        if isinstance(node, numeric_expr.MaxExpression | numeric_expr.MinExpression):
            return reduce(lambda first, second: apply(node.getname(), first, second), operands)
        if isinstance(node, expr.InequalityExpression):
            return apply("<" if node.strict else "<=", *operands)
        if isinstance(node, expr.RangedExpression):
            first, second = ("<" if strict else "<=" for strict in node.strict)
            return apply("and", apply(first, *operands[:2]), apply(second, *operands[1:]))
        if isinstance(node, expr.ExternalFunctionExpression):
            return self._call(node, operands)
        raise self._unsupported(f"a {type(node).__name__} ('{node.getname()}')")

    def _constant(self, constant: Any) -> Node:
        try:
            return self.graph.constant(float(constant() if callable(constant) else constant))
        except (TypeError, ValueError, ArithmeticError) as error:
            message = f"'{self._owner.name}' contains '{constant}', which has no numeric value."
            raise ValueError(message) from error

    def _call(self, call: Any, operands: list[Node]) -> Node:
        """The output of the black box that stands for a call of an external function."""
        template, inputs = [], []
        for argument, node in zip(call.args, operands, strict=True):
            if node is None or node in self.graph.constants:
                template.append(value(argument))
                continue
            template.append(FREE)
            if node not in self.variables and node not in self.arguments:
                self.arguments[node] = self.graph.leaf()
            inputs.append(self.arguments.get(node, node))
        if not inputs:
            return self._constant(call)
        key = (id(call._fcn), repr(template), *inputs)
        if key not in self.calls:
            name = call._fcn.name
            self._call_counts[name] += 1
            if self._call_counts[name] > 1:
                name = f"{name} (call {self._call_counts[name]})"
            block = external_block(name, call._fcn, template)
            self.calls[key] = Placed(block, inputs, [self.graph.leaf()])
        return self.calls[key].outputs[0]

    def _unsupported(self, what: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"'{self._owner.name}' contains {what}. It is not supported.")
