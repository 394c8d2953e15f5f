"""A block together with its one use."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, minimize
from pyomo.core.base.block import ScalarBlock

from pyomo_tunable.components.block import TunableBlock


class TunableObjective(ScalarBlock):
    """An objective that is a simulation's one output. ``pyo.value`` of it is its value.

    The arguments are ``sense``, and those of ``TunableBlock`` without ``outputs``. The parts are
    ``block``, whose output is named ``"value"``, and ``objective``.
    """

    def __init__(self, inputs: Any, *functions: Any, sense: Any = minimize, **options: Any) -> None:
        super().__init__()
        self.block = TunableBlock(inputs, ["value"], *functions, **options)
        self.objective = Objective(rule=_output, sense=sense)

    def __call__(self, exception: bool = True) -> float | None:
        return self.objective(exception=exception)


class TunableConstraint(ScalarBlock):
    """Holds a simulation's outputs at ``equals``, or between ``lower`` and ``upper``.

    Without any of the three, the outputs must be zero. Each is a number, a parameter, or a list
    with an entry for each output. There are ``size`` outputs: by default one, or as many as the
    lists have. The other arguments are those of ``TunableBlock``. The parts are ``block``, whose
    outputs are named 0, 1, ..., and ``constraint``, with the same index.
    """

    def __init__(
        self,
        inputs: Any,
        *functions: Any,
        equals: Any = None,
        lower: Any = None,
        upper: Any = None,
        size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if equals is not None and not (lower is None and upper is None):
            raise ValueError("TunableConstraint takes equals, or lower and upper, but not both.")
        if lower is None and upper is None:
            lower = upper = 0.0 if equals is None else equals
        lengths = {len(limit) for limit in (lower, upper) if _is_list(limit)}
        if len(sizes := lengths if size is None else lengths | {size}) > 1:
            raise ValueError(f"TunableConstraint got limits for {sorted(sizes)} outputs at once.")
        rows = range(max(sizes, default=1))
        self._limits = [
            [limit[row] if _is_list(limit) else limit for limit in (lower, upper)] for row in rows
        ]
        self.block = TunableBlock(inputs, rows, *functions, **options)
        self.constraint = Constraint(rows, rule=_within_limits)


def _is_list(limit: Any) -> bool:
    return isinstance(limit, list | tuple) or (isinstance(limit, np.ndarray) and limit.ndim > 0)


def _output(parent: TunableObjective) -> Any:
    return parent.block.outputs["value"]


def _within_limits(parent: TunableConstraint, row: int) -> Any:
    lower, upper = parent._limits[row]
    if lower is None and upper is None:
        return Constraint.Skip
    return lower, parent.block.outputs[row], upper
