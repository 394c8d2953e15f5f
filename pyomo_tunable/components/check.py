"""Tests a Pyomo block's callbacks."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlockData

from pyomo_tunable.components.greybox import array_block
from pyomo_tunable.components.short_forms import TunableConstraint, TunableObjective
from pyomo_tunable.components.variables import declared_bounds, starting_values
from pyomo_tunable.verification import CheckReport, check


def check_block(
    block: Any, x: ArrayLike | None = None, *, tee: bool = True, **options: Any
) -> CheckReport:
    """Tests a block's derivatives, and its surrogate and error bound. The model stays as it is.

    Args:
        block: A ``TunableBlock``, one of its short forms, or any ``ExternalGreyBoxBlock``.
        x: The inputs at which to test; by default their current values. Fixed ones do not move.
        tee: Whether to print the number of simulations beforehand, and the report afterwards.
        **options: ``tolerance``, the error to ask of a builder or the tightest setting of a knob;
            ``radius``, how far from ``x``
            to go; ``exact_hessian=True``, to refuse an approximate Hessian; ``seed``, for the
            directions; ``dry_run=True``, to count without simulating.

    Returns:
        The report. ``report.passed`` is for tests to assert on.
    """
    if isinstance(block, TunableObjective | TunableConstraint):
        block = block.block
    if not isinstance(block, ExternalGreyBoxBlockData):
        raise TypeError(
            f"check_block takes one TunableBlock, not a {type(block).__name__}. "
            "Of an indexed block, give one entry."
        )
    arrays, variables = array_block(block, {}), list(block.inputs.values())
    lower, upper = declared_bounds(variables)
    point = starting_values(variables, lower, upper) if x is None else np.array(x, float, ndmin=1)
    if point.shape != lower.shape:
        raise ValueError(
            f"Block '{block.name}' has {lower.size} inputs; x has shape {point.shape}."
        )
    return check(arrays, point, lower, upper, stream=sys.stdout if tee else None, **options)
