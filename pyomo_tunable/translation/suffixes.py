"""What the model's suffixes tell the solver: scaling factors, and duals to start from."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import value
from pyomo.core import Constraint, Suffix, Var
from pyomo.core.base.suffix import SuffixFinder

from pyomo_tunable.arrays import Array
from pyomo_tunable.translation.mapping import Row
from pyomo_tunable.translation.refusals import CONTAINERS

# The multipliers of bounds are the sum of the first of these groups that has any.
BOUND_DUALS = (("ipopt_zL_in", "ipopt_zU_in"), ("ipopt_zL_out", "ipopt_zU_out"), ("rc",))


class Suffixes:
    """The active suffixes of a model."""

    def __init__(self, model: Any) -> None:
        self._scaling = SuffixFinder("scaling_factor", context=model)
        self._by_name: dict[str, list[Any]] = defaultdict(list)
        self.imports_duals = False
        for suffix in model.component_objects(Suffix, descend_into=CONTAINERS):
            self.imports_duals |= suffix.local_name == "dual" and suffix.import_enabled()
            if suffix.active and len(suffix):
                self._by_name[suffix.local_name].append(suffix)

    def scale(self, component: Any) -> float | None:
        """The component's ``scaling_factor``."""
        factor = self._scaling.find(component) if "scaling_factor" in self._by_name else None
        if factor is not None and not 0 < (factor := float(value(factor))) < np.inf:
            raise ValueError(
                f"The scaling_factor of '{component.name}' must be positive: {factor}."
            )
        return factor

    def duals(self, variables: Sequence[Any], size: int, rows: Sequence[Row]) -> Array | None:
        """The objective's rates of change with ``size`` bounds and the rows, if the model has any.

        The entries of x after ``variables``, and whatever the suffixes leave out, get 0.
        """
        of_rows = self._numbers(["dual"])
        of_bounds = next(filter(None, map(self._numbers, BOUND_DUALS)), dict[int, float]())
        if not of_rows and not of_bounds:
            return None
        duals = np.zeros(size + len(rows))
        duals[: len(variables)] = [of_bounds.get(id(variable), 0.0) for variable in variables]
        for place, row in enumerate(rows, size):
            if row.belongs_to(Constraint) or row.belongs_to(Var):
                source = of_rows if row.belongs_to(Constraint) else of_bounds
                duals[place] = source.get(id(row.owner), 0.0)
        return duals if duals.any() else None

    def _numbers(self, names: Sequence[str]) -> dict[int, float]:
        """The sum of the named suffixes, by the component's ``id``."""
        total: dict[int, float] = defaultdict(float)
        for name in names:
            given = {
                id(key): n for suffix in self._by_name.get(name, ()) for key, n in suffix.items()
            }
            for key, number in given.items():
                if isinstance(number, int | float | np.number) and np.isfinite(number):
                    total[key] += float(number)
        return total
