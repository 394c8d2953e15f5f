"""The Dirichlet conditions of a kept solve, which take their data from one block after another."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_models.problem import Array, local_values
from firedrake_models.problem.rewriting import dirichlet_data, part_of
from firedrake_models.taped.data import numbers_of
from firedrake_models.taped.forms import constants_of


class KeptConditions:
    """Conditions at the places of a block's, whose data are the parts of one function.

    Attributes:
        conditions: those, in order.
        rows: this rank's rows on which each acts.
        values: that function's, which are zero on all other rows.
    """

    def __init__(self, block: Any) -> None:
        space = block.function_space
        self._data = fd.Function(space)
        self.conditions = [
            fd.DirichletBC(each.function_space(), part_of(self._data, each), each.sub_domain)
            for each in block.bcs
        ]
        self.rows = [_rows_of(condition, space) for condition in self.conditions]
        self.values = local_values(self._data)
        self._given: list[Any] = []
        self._terminals: list[Any] = []
        self._numbers: Array | None = None

    def load(self, block: Any) -> None:
        """Takes a block's data, unless they are the last. To interpolate them is slow."""
        taped = {id(variable.output): variable for variable in block.get_dependencies()}
        variables = [taped[id(condition)] for condition in block.bcs]
        links = [v.checkpoint.saved_output for v in variables if v.checkpoint is not None]
        given = [v.output if v.checkpoint is None else None for v in variables]
        is_new = list(map(id, given)) != list(map(id, self._given))
        if is_new:
            data = [dirichlet_data(condition) for condition in given if condition is not None]
            self._given, self._terminals = given, [t for each in data for t in _terminals(each)]
        numbers = np.concatenate([[], *map(numbers_of, links + self._terminals)])
        is_new |= self._numbers is None or not np.array_equal(numbers, self._numbers)
        if variables and self._data.comm.allreduce(is_new):
            self._numbers = None
            for variable in variables:
                condition = variable.output
                part_of(self._data, condition).assign(_data_of(variable), subset=condition.node_set)
            self._numbers, self.values = numbers, local_values(self._data)


def _terminals(data: Any) -> list[Any]:
    """What the values of an expression depend on."""
    meshes = [mesh.coordinates for mesh in ufl.domain.extract_domains(data)]
    return [*ufl.algorithms.extract_coefficients(data), *constants_of(data), *meshes]


def _data_of(variable: Any) -> Any:
    """A taped condition's data, without the new condition that ``saved_output`` would make."""
    link = variable.checkpoint
    data = None if link is None else link.saved_output
    if isinstance(data, fd.Function) and data.function_space() == variable.output.function_space():
        return data
    return variable.saved_output.function_arg


def _rows_of(condition: fd.DirichletBC, space: Any) -> Any:
    marker = fd.Function(space).assign(1.0)
    condition.zero(marker)
    return np.flatnonzero(local_values(marker) == 0.0)
