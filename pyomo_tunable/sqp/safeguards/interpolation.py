"""Fits models to the runs of a block without a Jacobian, where that beats finite differences."""

from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.step.curvature import MAX_DENSE_INPUTS

# Beyond these, fitting takes the solver longer than the runs that it saves take most simulators.
MOST_FITTED_INPUTS, MOST_FITTED_BLOCKS = 100, 20


def fitted_boxes(boxes: list[BlackBox], settings: Settings) -> list[BlackBox]:
    """The blocks for which models fitted to their runs are a better buy than finite differences."""
    if not settings.use_surrogates or settings.is_set("difference_step"):
        return []
    # A large block would lose its sparse derivatives in a model.
    if any(box.shape[1] > MAX_DENSE_INPUTS and box.block.surrogate is None for box in boxes):
        return []

    def suits(box: BlackBox) -> bool:
        block, free = box.block, int((box.lower < box.upper).sum())
        has_rungs = isinstance(block.surrogate, Fidelities)
        return (block.jacobian is None or has_rungs) and 0 < free <= MOST_FITTED_INPUTS

    suited = [box for box in boxes if suits(box)]
    certain = sum(box.block.value is not None and box.block.jacobian is None for box in suited)
    return suited if certain <= MOST_FITTED_BLOCKS else []
