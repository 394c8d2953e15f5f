"""Decides where each block's models come from."""

from functools import partial

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.surrogates import request_for
from pyomo_tunable.scaling import Scaling
from pyomo_tunable.sqp.accuracy.block_models import Modeller
from pyomo_tunable.sqp.accuracy.built import Built
from pyomo_tunable.sqp.accuracy.fitted import Fitted
from pyomo_tunable.sqp.accuracy.rules import ModelRules
from pyomo_tunable.sqp.accuracy.tangent import Tangent
from pyomo_tunable.sqp.accuracy.trend import Trend


def modellers(
    model: Model, start: Array, fitted: list[BlackBox], scaling: Scaling, rules: ModelRules
) -> list[Modeller]:
    """A modeller for each block of the true ``model``."""
    found: list[Modeller] = []
    for box, rows in zip(model.boxes, model.rows, strict=True):
        builder = box.block.surrogate
        if box not in fitted:
            magnitudes = partial(scaling.output_sizes, rows)
            found.append(
                Built(box, builder or Tangent, rules.match, rules.secants(box), magnitudes)
            )
        elif builder is None:
            found.append(Fitted(box))
        else:
            simulator = builder._trend(request_for(box, start[box.block.inputs]))  # type: ignore[attr-defined]
            found.append(Fitted(box, Trend(box, simulator)))
    return found
