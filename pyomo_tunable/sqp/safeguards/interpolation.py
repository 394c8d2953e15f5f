"""Fits models to the runs of a block without a Jacobian, where that beats finite differences."""

from pyomo_tunable.arrays import Mask
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.step.curvature import MAX_DENSE_INPUTS

# Beyond these, fitting takes the solver longer than the runs that it saves take most simulators.
MOST_FITTED_INPUTS, MOST_FITTED_BLOCKS = 100, 20


def fitted_boxes(boxes: list[BlackBox], settings: Settings) -> list[BlackBox]:
    """The blocks for which models fitted to their runs are a better buy than finite differences."""
    names = _suited([(box.block, box.lower < box.upper) for box in boxes], settings)
    return [box for box in boxes if box.block.name in names]


def fitted_names(problem: Problem, settings: Settings) -> list[str]:
    """The names of the same blocks, before a solve has boxes."""
    is_free = problem.lower < problem.upper
    return _suited([(block, is_free[block.inputs]) for block in problem.blocks], settings)


def _suited(blocks: list[tuple[Block, Mask]], settings: Settings) -> list[str]:
    if not settings.use_surrogates or settings.is_set("difference_step"):
        return []
    # A large block would lose its sparse derivatives in a model.
    if any(free.size > MAX_DENSE_INPUTS and block.surrogate is None for block, free in blocks):
        return []

    suited = [
        block
        for block, free in blocks
        if (block.jacobian is None or isinstance(block.surrogate, Fidelities))
        and 0 < free.sum() <= MOST_FITTED_INPUTS
    ]
    certain = sum(block.value is not None and block.jacobian is None for block in suited)
    return [block.name for block in suited] if certain <= MOST_FITTED_BLOCKS else []
