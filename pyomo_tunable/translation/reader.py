"""Turns a Pyomo model into a ``Problem``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from pyomo.common.numeric_types import value
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
)
from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.suffix import SuffixFinder

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.greybox import GreyBox, array_block
from pyomo_tunable.components.simulator import Simulator
from pyomo_tunable.components.variables import (
    as_limits,
    declared_bounds,
    inside,
    starting_values,
)
from pyomo_tunable.problem import Problem
from pyomo_tunable.translation.algebra import CasadiAlgebra
from pyomo_tunable.translation.expressions import ExpressionReader, Placed, UnsupportedModelError
from pyomo_tunable.translation.graph import Graph, Node
from pyomo_tunable.translation.mapping import Row, Translation, undefined_rows

CONTAINERS = (Block, ExternalGreyBoxBlock)
SUPPORTED = (*CONTAINERS, Constraint, Objective, Suffix)


def translate(model: Any) -> Translation:
    """Reads the active parts of a model. Calls no block, and changes nothing."""
    if not isinstance(model, BlockData):
        raise TypeError(f"A Pyomo model or block is wanted, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError("The model is abstract. Solve the result of its create_instance().")
    return _Translator(model).translation()


class _Translator:
    """Collects a model's boxes, objective and rows as nodes, and then gives each leaf its place."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.graph = Graph()
        self.reader = ExpressionReader(self.graph)
        self.scaling = SuffixFinder("scaling_factor", context=model)
        self.blocks = list(model.block_data_objects(active=True, descend_into=CONTAINERS))
        self.rows: list[Row] = []
        self.grey: list[tuple[Any, Placed]] = []
        self.substituted: dict[Node, Node] = {}
        self.links: dict[Node, Node] = {}

    def translation(self) -> Translation:
        self._refuse_other_components()
        self._read_grey_boxes()
        objective, sign, objective_scale = self._read_objective()
        self._read_constraints()
        boxes = [placed for _, placed in self.grey] + list(self.reader.calls.values())
        self._define_outputs({leaf for placed in boxes for leaf in placed.inputs})
        self._define_arguments()
        _require_continuous(list(self.reader.variables.values()))
        constant_rows = self._take_constant_rows()

        unknowns = self._unknowns()
        variables = [self.reader.variables[leaf] for leaf in unknowns]
        arguments = list(self.reader.arguments.values())
        leaves = unknowns + arguments + [leaf for placed in boxes for leaf in placed.outputs]
        places = {leaf: place for place, leaf in enumerate(leaves)}
        places |= {leaf: places[output] for leaf, output in self.substituted.items()}
        z = casadi.SX.sym("z", len(leaves))
        nodes = [self.graph.constant(0.0) if objective is None else objective]
        nodes += [row.node for row in self.rows]

        def padded(numbers: Any, filler: float) -> Array:
            return np.append(np.array(numbers, dtype=float), np.full(len(arguments), filler))

        lower, upper = declared_bounds(variables)
        row_lower, row_upper = as_limits([(row.lower, row.upper) for row in self.rows])
        row_numbers = {row.node: number for number, row in enumerate(self.rows)}
        problem = Problem(
            start=padded(starting_values(variables, lower, upper), 0.0),
            lower=padded(lower, -np.inf),
            upper=padded(upper, np.inf),
            constraint_lower=row_lower,
            constraint_upper=row_upper,
            algebra=CasadiAlgebra(z, self.graph.express(nodes, z, places)),
            blocks=[
                dataclasses.replace(box.block, inputs=np.array([places[i] for i in box.inputs]))
                for box in boxes
            ],
            variable_scale=_if_any(padded([self._scale(v) for v in variables], np.nan)),
            constraint_scale=_if_any(np.array([row.scale for row in self.rows], dtype=float)),
            objective_scale=objective_scale,
            links=[(places[leaf], row_numbers[node]) for leaf, node in self.links.items()],
        )
        return Translation(
            model=self.model,
            problem=_with_defined_start(problem, len(leaves)),
            sign=sign,
            has_objective=objective is not None,
            names=[v.name for v in variables]
            + [f"argument {n + 1}" for n in range(len(arguments))],
            places=[(v, places[leaf]) for leaf, v in self.reader.variables.items() if not v.fixed],
            rows=self.rows,
            constant_rows=constant_rows,
            grey_boxes=[
                (data, places[placed.outputs[0]])
                for data, placed in self.grey
                if not isinstance(data.get_external_model(), Simulator)
            ],
        )

    def _active(self, ctype: type) -> list[Any]:
        return [
            data
            for block in self.blocks
            for data in block.component_data_objects(ctype, active=True, descend_into=False)
        ]

    def _scale(self, component: Any) -> float | None:
        factor = self.scaling.find(component)
        if factor is not None and not 0 < (factor := float(value(factor))) < np.inf:
            raise ValueError(
                f"The scaling_factor of '{component.name}' must be positive: {factor}."
            )
        return factor

    def _refuse_other_components(self) -> None:
        ctypes = {t for block in self.blocks for t in block.collect_ctypes(descend_into=False)}
        for ctype in sorted(ctypes - set(SUPPORTED), key=lambda ctype: ctype.__name__):
            for data in self._active(ctype)[:1] if issubclass(ctype, ActiveComponent) else ():
                raise UnsupportedModelError(
                    f"'{data.name}' is an active {ctype.__name__}. "
                    "Transform it into ordinary constraints, or deactivate it."
                )

    def _read_grey_boxes(self) -> None:
        adapters: dict[int, GreyBox] = {}
        for data in self.blocks:
            if data.ctype is ExternalGreyBoxBlock:
                block = array_block(data, adapters)
                inputs = [self.reader.leaf(variable) for variable in data.inputs.values()]
                outputs = [self.graph.leaf() for _ in block.output_names]
                self.reader.fixed |= {id(v): v for v in data.inputs.values() if v.fixed}
                if outputs:
                    self.grey.append((data, Placed(block, inputs, outputs)))

    def _read_objective(self) -> tuple[Node | None, float, float | None]:
        """The node to minimise, the sign that was applied to get it, and its scale."""
        own = self._active(Objective)
        grey = [placed for data, placed in self.grey if data.get_external_model().has_objective()]
        if len(own) + len(grey) > 1:
            names = [objective.name for objective in own] + [box.block.name for box in grey]
            raise UnsupportedModelError(
                f"The model has {len(names)} active objectives: {', '.join(map(repr, names))}. "
                "Deactivate all but one."
            )
        if not own:
            return grey[0].outputs[-1] if grey else None, 1.0, None
        node = self.reader.read(own[0].expr, own[0])
        if own[0].is_minimizing():
            return node, 1.0, self._scale(own[0])
        return self.graph.apply("neg", node), -1.0, self._scale(own[0])

    def _read_constraints(self) -> None:
        for constraint in self._active(Constraint):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            node = self.reader.read(body, constraint)
            self.rows.append(Row(constraint, node, lower, upper, self._scale(constraint)))
        for data, placed in self.grey:
            model = data.get_external_model()
            if names := list(model.equality_constraint_names()):
                scales = _factors(model.get_equality_constraint_scaling_factors(), len(names))
                residuals = placed.outputs[model.n_outputs() :]
                for name, leaf, scale in zip(names, residuals, scales, strict=False):
                    self.rows.append(Row(f"'{data.name}.{name}'", leaf, 0.0, 0.0, scale))

    def _define_outputs(self, inputs: set[Node]) -> None:
        """Substitutes each output for its variable, or ties the two by an equation.

        The equation is for a variable that is fixed, feeds a box, or is another box's output too.
        """
        for data, placed in self.grey:
            given = data.get_external_model().get_output_constraint_scaling_factors
            scales = _factors(given() if len(data.outputs) else None, len(data.outputs))
            triples = zip(data.outputs.values(), placed.outputs, scales, strict=False)
            for variable, output, scale in triples:
                node, scale = self.reader.read(variable, data), scale or self._scale(variable)
                if variable.fixed or node in inputs or node in self.substituted:
                    equation = self.graph.difference(output, node)
                    self.rows.append(Row(f"'{variable.name}'", equation, 0.0, 0.0, scale))
                    if node in inputs:
                        self.links.setdefault(node, equation)
                    continue
                self.substituted[node] = output
                if variable.has_lb() or variable.has_ub():
                    self.rows.append(Row(variable, output, variable.lb, variable.ub, scale))

    def _define_arguments(self) -> None:
        for expression, leaf in self.reader.arguments.items():
            self.links[leaf] = self.graph.difference(expression, leaf)
            self.rows.append(Row("an external function's argument", self.links[leaf], 0.0, 0.0))

    def _take_constant_rows(self) -> list[tuple[Row, float]]:
        """Removes the rows that no variable moves, and adds the bounds of fixed variables."""
        constants = self.graph.constants
        taken = [row for row in self.rows if row.node in constants]
        self.rows = [row for row in self.rows if row.node not in constants]
        for variable in self.reader.fixed.values():
            node = self.reader.read(variable, variable)
            taken.append(Row(f"The bound on the fixed '{variable.name}'", node, *variable.bounds))
        lower, upper = as_limits([(row.lower, row.upper) for row in taken])
        values = np.array([constants[row.node] for row in taken])
        with np.errstate(invalid="ignore"):
            return list(zip(taken, np.maximum(lower - values, values - upper), strict=True))

    def _unknowns(self) -> list[Node]:
        """The leaves of the variables that make up x, in the order of their declaration."""
        declared = self.model.component_data_objects(Var, descend_into=CONTAINERS)
        order = {id(variable): rank for rank, variable in enumerate(declared)}
        variables = self.reader.variables
        leaves = [leaf for leaf in variables if leaf not in self.substituted]
        return sorted(leaves, key=lambda leaf: order.get(id(variables[leaf]), len(order)))


def _factors(given: Any, count: int) -> list[float | None]:
    return [None] * count if given is None else [float(factor) for factor in given]


def _if_any(scales: Array) -> Array | None:
    return None if np.isnan(scales).all() else scales


def _with_defined_start(problem: Problem, size: int) -> Problem:
    """Moves the start off the bounds if the algebra needs that, as log(x) does for x >= 0."""
    start = np.clip(problem.start, problem.lower, problem.upper)
    moved = inside(start, problem.lower, problem.upper)
    outputs = np.ones(size - start.size)
    before, after = (undefined_rows(problem, np.append(x, outputs)).sum() for x in (start, moved))
    return dataclasses.replace(problem, start=moved) if after < before else problem


def _require_continuous(variables: Sequence[Any]) -> None:
    """Refuses the variables that a continuous solver cannot move."""
    for variable in variables:
        if variable.ctype is None:
            raise ValueError("The model still uses a variable or an output that was deleted.")
        if variable.ctype.__name__ == "DerivativeVar":
            raise UnsupportedModelError(
                f"'{variable.name}' is a derivative that is not discretised. "
                "Apply dae.collocation or dae.finite_difference first."
            )
        if not variable.fixed and not variable.is_continuous():
            raise UnsupportedModelError(
                f"Variable '{variable.name}' has the discrete domain {variable.domain}. "
                "Fix it, or relax it with the transformation core.relax_integer_vars."
            )
