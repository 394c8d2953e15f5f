"""A model as a ``Problem``, with what it takes to name the entries and to load a result."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlockData,
)

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.variables import names_of
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.translation.graph import Node


class Placed(NamedTuple):
    """A black box in the graph: the leaves that it reads, and those that hold its outputs.

    One that ``needs_interior`` may not be called with an input on its bound.
    """

    block: Block
    inputs: list[Node]
    outputs: list[Node]
    needs_interior: bool


class Row(NamedTuple):
    """A constraint of the problem.

    ``owner`` is a Pyomo constraint, an output whose bounds these are, or a description as text.
    """

    owner: Any
    node: Node
    lower: float | None
    upper: float | None
    scale: float | None = None

    @property
    def name(self) -> str:
        """How messages name the row."""
        return self.owner if isinstance(self.owner, str) else f"'{self.owner.name}'"

    def belongs_to(self, ctype: type) -> bool:
        """Whether the owner is a Pyomo component of this type."""
        return not isinstance(self.owner, str) and self.owner.ctype is ctype


@dataclass(frozen=True)
class Places:
    """Pairs of a variable and a position. As a list of tuples they take six times the memory."""

    variables: list[Any]
    positions: Any

    def __len__(self) -> int:
        return len(self.variables)

    def __iter__(self) -> Iterator[tuple[Any, int]]:
        return zip(self.variables, map(int, self.positions), strict=True)


@dataclass(frozen=True)
class Translation:
    """A model as a minimisation problem.

    Attributes:
        sign: -1 if the model maximises, else 1.
        has_objective: False if the problem only asks for a feasible point.
        variables: The Pyomo variables with which x begins.
        other_names: The names of its further entries.
        places: Each free Pyomo variable, with its position in z = (x, outputs).
        rows: The problem's constraints.
        constant_rows: The constraints without a free variable, which the problem leaves out,
            each with its violation.
        grey_boxes: The blocks whose duals are loaded, with the position in z of their first value:
            users' own grey boxes, and within MindtPy, which cuts by those duals, all.
        arguments: The position in x and the row of each expression that an external function takes.
        interior: The bounds of x within which the black boxes are called.
    """

    model: Any
    problem: Problem
    sign: float
    has_objective: bool
    variables: list[Any]
    other_names: list[str]
    places: Places
    rows: list[Row]
    constant_rows: list[tuple[Row, float]]
    grey_boxes: list[tuple[Any, int]]
    arguments: list[tuple[int, int]]
    interior: tuple[Array, Array]

    @cached_property
    def names(self) -> list[str]:
        """The name of each entry of x. For a field they are large, and a solve needs none."""
        return names_of(self.variables) + self.other_names

    def contradiction(self, tolerance: float) -> str | None:
        """Why the model is infeasible whatever the simulations give, if that is plain to see."""
        for row, violation in self.constant_rows:
            if not violation <= tolerance:
                return f"{row.name} has no free variable and is violated by {violation:g}."
        problem = self.problem
        for place in np.flatnonzero(problem.lower > problem.upper)[:1]:
            return f"The lower bound of '{self.names[place]}' is above its upper bound."
        for place in np.flatnonzero(problem.constraint_lower > problem.constraint_upper)[:1]:
            return f"The lower bound of {self.rows[place].name} is above its upper bound."
        return None

    def warnings(self) -> list[str]:
        """What the model says and its author may not mean."""
        used = {
            id(variable.parent_component()): variable
            for variable in reversed(self.places.variables)
        }
        loose = [
            variable.name
            for variable in reversed(used.values())
            if isinstance(block := variable.parent_block(), ExternalGreyBoxBlockData)
            and variable.parent_component() is block.component("outputs")
            and not _is_active(block, self.model)
        ]
        if not loose:
            return []
        return [f"'{loose[0]}' is a free variable in this solve, because its block is deactivated."]

    def undefined_at(self, z: Array) -> list[str]:
        """The names of the objective and constraints without a value or derivative at ``z``."""
        undefined = np.flatnonzero(undefined_rows(self.problem, z))
        return [self.rows[row - 1].name if row else "the objective" for row in undefined]


def _is_active(block: Any, model: Any) -> bool:
    """Whether a block is part of the model, and active along with all the blocks around it."""
    while block is not None and block is not model and block.active:
        block = block.parent_block()
    return block is model


def undefined_rows(problem: Problem, z: Array) -> Any:
    """For the objective and each constraint, whether its value or a derivative is not finite."""
    objective, constraints = problem.algebra.values(z)
    gradient, jacobian = problem.algebra.derivatives(z)
    undefined = ~np.isfinite(np.append(objective, constraints))
    undefined[0] |= not np.isfinite(gradient).all()
    undefined[1 + jacobian.indices[~np.isfinite(jacobian.data)]] = True
    return undefined
