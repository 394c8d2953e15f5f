"""Turns a Pyomo model into a ``Problem``."""

import dataclasses
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Objective, Var

from pyomo_tunable.arrays import EPSILON, Array
from pyomo_tunable.components.greybox import GreyBox, array_block
from pyomo_tunable.components.simulator import Simulator
from pyomo_tunable.components.variables import (
    as_limits,
    declared_bounds,
    inside,
    starting_values,
)
from pyomo_tunable.problem import Problem
from pyomo_tunable.translation import refusals
from pyomo_tunable.translation.algebra import CasadiAlgebra
from pyomo_tunable.translation.branches import with_gates
from pyomo_tunable.translation.collection import paused_collection
from pyomo_tunable.translation.expressions import ExpressionReader
from pyomo_tunable.translation.graph import Graph, Node
from pyomo_tunable.translation.interior import with_boxes
from pyomo_tunable.translation.kinks import bound_kinks
from pyomo_tunable.translation.mapping import Placed, Places, Row, Translation, undefined_rows
from pyomo_tunable.translation.refusals import CONTAINERS, UnsupportedModelError
from pyomo_tunable.translation.suffixes import Suffixes


def translate(model: Any, wants_duals: bool = False) -> Translation:
    """Reads the active parts of a model. Calls no block, and changes nothing."""
    refusals.require_model(model)
    with paused_collection():
        return _Translator(model).translation(wants_duals)


class _Translator:
    """Collects a model's boxes, objective and rows as nodes, and then gives each leaf its place."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.graph = Graph()
        self.reader = ExpressionReader(self.graph)
        self.suffixes = Suffixes(model)
        self.blocks = list(model.block_data_objects(active=True, descend_into=CONTAINERS))
        self.rows: list[Row] = []
        self.grey: list[tuple[Any, Placed]] = []
        self.substituted: dict[Node, Node] = {}
        self.links: dict[Node, Node] = {}
        self.bounding: list[tuple[Node, Node]] = []

    def translation(self, wants_duals: bool) -> Translation:
        refusals.require_supported(self.blocks)
        self._read_grey_boxes()
        objective, sign, objective_scale = self._read_objective()
        self._read_constraints()
        calls = self.reader.calls
        boxes = [placed for _, placed in self.grey] + list(calls.boxes.values())
        self._define_outputs({leaf for placed in boxes for leaf in placed.inputs})
        self._define_arguments()
        refusals.require_continuous(list(self.reader.variables.values()))
        constant_rows = self._take_constant_rows()
        cost = self.graph.constant(0.0) if objective is None else objective
        kinks = self._restate_kinks(cost)

        unknowns = self._unknowns()
        variables = [self.reader.variables[leaf] for leaf in unknowns]
        extra = {**calls.ranges, **dict.fromkeys(kinks, (None, None))}
        leaves = [*unknowns, *extra, *(leaf for placed in boxes for leaf in placed.outputs)]
        places = {leaf: place for place, leaf in enumerate(leaves)}
        places |= {leaf: places[output] for leaf, output in self.substituted.items()}
        rows = self.rows
        nodes = with_gates(self.graph, [cost, *(row.node for row in rows)])
        algebra = CasadiAlgebra(self.graph, nodes, places, len(leaves))
        problem = dataclasses.replace(
            self._problem(variables, extra, algebra, sign, objective_scale, places),
            is_linear=algebra.is_linear,
            row_name=lambda number: rows[number].name,
            wants_duals=wants_duals or self.suffixes.imports_duals,
        )
        problem, limits = with_boxes(_with_defined_start(problem, len(leaves)), boxes, places)
        free = [leaf for leaf, variable in self.reader.variables.items() if not variable.fixed]
        return Translation(
            model=self.model,
            problem=problem,
            sign=sign,
            has_objective=objective is not None,
            variables=variables,
            other_names=[f"argument {n + 1}" for n in range(len(calls.ranges))]
            + [f"bounding variable {n + 1}" for n in range(len(kinks))],
            places=Places(
                [self.reader.variables[leaf] for leaf in free],
                np.array([places[leaf] for leaf in free], dtype=int),
            ),
            rows=self.rows,
            constant_rows=constant_rows,
            grey_boxes=[
                (data, places[placed.outputs[0]])
                for data, placed in self.grey
                if placed.needs_interior or self.model.component("MindtPy_utils") is not None
            ],
            arguments=[link for link in problem.links if link[0] >= len(variables)],
            interior=limits,
        )

    def _problem(
        self,
        variables: list[Any],
        extra: dict[Node, tuple[Any, Any]],
        algebra: CasadiAlgebra,
        sign: float,
        objective_scale: float | None,
        places: dict[Node, int],
    ) -> Problem:
        """The problem without its blocks. In x, the ``extra`` leaves come last, in their ranges."""
        lower, upper = _without_round_off(*declared_bounds(variables))
        least, most = as_limits(list(extra.values()))
        row_lower, row_upper = as_limits([(row.lower, row.upper) for row in self.rows])
        row_numbers = {row.node: number for number, row in enumerate(self.rows)}
        links = [*self.links.items(), *self.bounding]
        duals = self.suffixes.duals(variables, lower.size + least.size, self.rows)
        return Problem(
            start=np.append(starting_values(variables, lower, upper), np.clip(0.0, least, most)),
            lower=np.append(lower, least),
            upper=np.append(upper, most),
            constraint_lower=row_lower,
            constraint_upper=row_upper,
            algebra=algebra,
            variable_scale=_if_any([*map(self.suffixes.scale, variables), *[None] * least.size]),
            constraint_scale=_if_any([row.scale for row in self.rows]),
            objective_scale=objective_scale,
            links=[(places[leaf], row_numbers[node]) for leaf, node in links],
            duals=None if duals is None else sign * duals,
        )

    def _active(self, ctype: type) -> list[Any]:
        return [
            data
            for block in self.blocks
            for data in block.component_data_objects(ctype, active=True, descend_into=False)
        ]

    def _read_grey_boxes(self) -> None:
        adapters: dict[int, GreyBox] = {}
        boxes = [data for data in self.blocks if data.ctype is ExternalGreyBoxBlock]
        replaced = refusals.replaced_variables(self.blocks) if boxes else {}
        for data in boxes:
            block, model = array_block(data, adapters), data.get_external_model()
            is_ours = isinstance(model, Simulator)
            variables = model.inputs if is_ours else list(data.inputs.values())
            refusals.require_connected(data, variables, replaced)
            inputs = [self.reader.leaf(variable) for variable in variables]
            outputs = [self.graph.leaf() for _ in block.output_names]
            self.reader.fixed |= {id(v): v for v in variables if v.fixed}
            if outputs:
                self.grey.append((data, Placed(block, inputs, outputs, needs_interior=not is_ours)))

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
            return node, 1.0, self.suffixes.scale(own[0])
        return self.graph.apply("neg", node), -1.0, self.suffixes.scale(own[0])

    def _read_constraints(self) -> None:
        for constraint in self._active(Constraint):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            node = self.reader.read(body, constraint)
            self.rows.append(Row(constraint, node, lower, upper, self.suffixes.scale(constraint)))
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
                node, scale = (
                    self.reader.read(variable, data),
                    scale or self.suffixes.scale(variable),
                )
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
        for expression, leaf in self.reader.calls.arguments.items():
            self.links[leaf] = self.graph.difference(expression, leaf)
            self.rows.append(Row("an external function's argument", self.links[leaf], 0.0, 0.0))

    def _restate_kinks(self, objective: Node) -> list[Node]:
        """Adds the rows that bound kinks, and returns the leaves that replace those."""
        bounds = bound_kinks(self.graph, objective, self.rows)
        self.rows += [row for _, row in bounds]
        self.bounding = [(leaf, row.node) for leaf, row in bounds]
        return list(dict(self.bounding))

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
        components = self.model.component_objects(Var, descend_into=CONTAINERS)
        declared = (v for given in components if not given.is_reference() for v in given.values())
        ordered = dict.fromkeys(
            [*map(self.reader.leaves.get, map(id, declared)), *self.reader.variables]
        )
        return [leaf for leaf in ordered if leaf is not None and leaf not in self.substituted]


def _without_round_off(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds that differ only in their last bits fix their variable."""
    with np.errstate(invalid="ignore"):
        is_fixed = np.abs(upper - lower) < 100 * EPSILON * np.abs(lower)
    return lower, np.where(is_fixed, lower, upper)


def _factors(given: Any, count: int) -> list[float | None]:
    return [None] * count if given is None else [float(factor) for factor in given]


def _if_any(scales: list[float | None]) -> Array | None:
    return np.array(scales, dtype=float) if any(scales) else None


def _with_defined_start(problem: Problem, size: int) -> Problem:
    """Moves the start off the bounds if the algebra needs that, as log(x) does for x >= 0."""
    start = np.clip(problem.start, problem.lower, problem.upper)
    moved = inside(start, problem.lower, problem.upper)
    outputs = np.ones(size - start.size)
    before, after = (undefined_rows(problem, np.append(x, outputs)).sum() for x in (start, moved))
    return dataclasses.replace(problem, start=moved) if after < before else problem
