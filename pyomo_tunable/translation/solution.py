"""A result in terms of the model's components, and the way back into the model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core import Constraint, Var
from pyomo.core.staleflag import StaleFlagManager

from pyomo_tunable.arrays import Array
from pyomo_tunable.result import Result
from pyomo_tunable.translation.mapping import Translation


class Solution(SolutionLoader):
    """The point of a result. Duals and reduced costs are the objective's rates of change."""

    def __init__(self, translation: Translation, result: Result) -> None:
        self._pyomo_model = translation.model
        self._translation = translation
        self._result = result
        self._z = np.concatenate([result.x, result.outputs])
        if np.isfinite(
            result.objective
        ):  # where the boxes were called, so that Pyomo can call them
            self._z[: result.x.size] = np.clip(result.x, *translation.interior)
        self._has_point = bool(np.isfinite(result.objective))
        self._has_duals = self._has_point and bool(np.isfinite(result.bound_multipliers).all())

    def get_number_of_solutions(self) -> int:
        return int(self._has_point)

    def values(self) -> list[tuple[Any, float]]:
        """Each free variable with its value."""
        if not self._has_point:
            raise NoSolutionError(f"{NoSolutionError.default_message} {self._result.message}")
        values = self._z.tolist()
        return [(variable, values[place]) for variable, place in self._translation.places]

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return _selected(ComponentMap(self.values()), vars_to_load, lambda variable: variable.value)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        pairs = self.values() if vars_to_load is None else self.get_vars(vars_to_load).items()
        for variable, number in pairs:
            variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._has_duals:
            raise NoDualsError()
        duals = self._duals()
        wanted = duals if cons_to_load is None else {given: duals[given] for given in cons_to_load}
        if unknown := [constraint.name for constraint, dual in wanted.items() if np.isnan(dual)]:
            raise NoDualsError(
                f"'{unknown[0]}' has no dual: that takes a run just off it, and none has worked."
            )
        return wanted

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if not self._has_duals:
            raise NoReducedCostsError()
        costs = (self._translation.sign * self._bound_multipliers() + 0.0).tolist()
        costs += [0.0] * self._result.outputs.size
        found = ComponentMap((v, costs[place]) for v, place in self._translation.places)
        found.update(self._row_duals(Var))  # the bounds of outputs are rows
        return _selected(found, vars_to_load, lambda variable: 0.0)

    @property
    def suffixes(self) -> dict[str, Mapping[Any, float]]:
        """The values for each import suffix, by its name. Empty without multipliers."""
        if not self._has_duals:
            return {}
        costs, sign = self.get_reduced_costs(), self._translation.sign
        lower = [(v, cost * (sign * cost > 0)) for v, cost in costs.items()]
        upper = [(v, cost * (sign * cost < 0)) for v, cost in costs.items()]
        return {
            "dual": {row: dual for row, dual in self._duals().items() if not np.isnan(dual)},
            "rc": costs,
            "ipopt_zL_out": ComponentMap(lower),
            "ipopt_zU_out": ComponentMap(upper),
        }

    def load_import_suffixes(self) -> None:
        declared = self._collect_and_clear_import_suffixes()
        found = self.suffixes if declared else {}
        for name, suffix in declared.items():
            suffix.update(found.get(name, {}))
            if name == "dual" and self._has_duals and self._translation.grey_boxes:
                suffix.update(self._grey_box_duals())

    def _duals(self) -> dict[Any, float]:
        constant = [row for row, _ in self._translation.constant_rows if row.belongs_to(Constraint)]
        return {row.owner: 0.0 for row in constant} | dict(self._row_duals(Constraint))

    def _bound_multipliers(self) -> Array:
        """An argument reaches the end of its range through its variables' bounds: credits those."""
        multipliers, rows = self._result.bound_multipliers, np.zeros(len(self._translation.rows))
        for place, row in self._translation.arguments:
            rows[row] = multipliers[place]
        if not rows.any():
            return multipliers
        jacobian = self._translation.problem.algebra.derivatives(self._z)[1]
        return multipliers + (rows @ jacobian)[: multipliers.size]

    def _row_duals(self, ctype: type) -> list[tuple[Any, float]]:
        duals = (self._translation.sign * self._result.multipliers + 0.0).tolist()
        pairs = zip(self._translation.rows, duals, strict=True)
        return [(row.owner, dual) for row, dual in pairs if row.belongs_to(ctype)]

    def _grey_box_duals(self) -> list[tuple[Any, dict[str, float]]]:
        """The duals of users' grey boxes' equations, named as Pyomo's cyipopt solver names them."""
        gradient, jacobian = self._translation.problem.algebra.derivatives(self._z)
        duals = self._translation.sign * (
            np.nan_to_num(self._result.multipliers) @ jacobian - gradient
        )
        found = []
        for data, first in self._translation.grey_boxes:
            model = data.get_external_model()
            names = [f"output_constraints[{name}]" for name in model.output_names()]
            names += model.equality_constraint_names()
            pairs = zip(names, duals[first:].tolist(), strict=False)
            found.append((data, {f"{data.name}.{name}": dual for name, dual in pairs}))
        return found


def _selected(
    found: Mapping[Any, float], wanted: Sequence[Any] | None, otherwise: Callable[[Any], float]
) -> Mapping[Any, float]:
    if wanted is None:
        return found
    return ComponentMap((v, found[v] if v in found else otherwise(v)) for v in wanted)
