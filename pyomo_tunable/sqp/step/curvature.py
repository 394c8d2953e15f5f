"""The Lagrangian's Hessian: exact for the algebra, and quasi-Newton for blocks that have none."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.sqp.step.quasi_newton import QuasiNewton, change_at_end

# The most inputs for which a block's Hessian is formed as a dense matrix.
MAX_DENSE_INPUTS = 2000


class Curvature:
    """Assembles Hessians. What it learns about a block carries over from one model to the next."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._learned = [QuasiNewton(len(block.inputs)) for block in problem.blocks]
        self._only_equalities = all(
            ((lower == upper) | (np.isinf(lower) & np.isinf(upper))).all()
            for lower, upper in (
                (problem.lower, problem.upper),
                (problem.constraint_lower, problem.constraint_upper),
            )
        )

    def learn(self, old: Point, new: Point, sizes: Array) -> None:
        """Takes in a step between two points of one model."""
        movable = self._problem.lower < self._problem.upper
        for index, block in enumerate(self._problem.blocks):
            x, rows = new.x[block.inputs], new.model.rows[index]
            step = x - old.x[block.inputs]
            values = (old.outputs[rows], new.outputs[rows])
            jacobians = (old.derivatives.blocks[index], new.derivatives.blocks[index])
            change = change_at_end(x, step, values, jacobians)
            self._learned[index].add(step, change * movable[block.inputs], sizes[block.inputs])

    def forget(self) -> None:
        """Drops what was learned."""
        for learned in self._learned:
            learned.forget()

    def hessian(
        self, point: Point, multipliers: Array, sizes: Array, as_matrix: bool = False
    ) -> tuple[Any, bool]:
        """The Hessian at ``point``, and whether it is free of quasi-Newton parts."""
        weights, model = point.output_weights(1.0, multipliers), point.model
        blocks, exact = [], True
        for block, source, rows, learned in zip(
            self._problem.blocks, model.sources, model.rows, self._learned, strict=True
        ):
            hessian, count = None, len(block.inputs)
            try:
                if source.has_hessian:
                    hessian = source.hessian(point.x[block.inputs], weights[rows])
                # Conjugate gradients pay only where the block is most of the problem.
                matrix_free = self._only_equalities and 2 * count > point.x.size and not as_matrix
                if isinstance(hessian, LinearOperator) and not matrix_free:
                    require_dense_size(block.name, count)
                    hessian = hessian @ np.eye(count)
                    hessian = (hessian + hessian.T) / 2
            except EvaluationError:
                hessian = None
            if hessian is None:
                require_dense_size(block.name, count)
                hessian, exact = learned.matrix(weights[rows], sizes[block.inputs]), False
            blocks.append(hessian)
        return point.hessian(1.0, multipliers, blocks), exact


def require_dense_size(name: str, inputs: int) -> None:
    """Refuses a block whose Hessian would be too large as a dense matrix."""
    if inputs > MAX_DENSE_INPUTS:
        raise ValueError(
            f"Block '{name}' has {inputs} inputs; the limit for a dense quasi-Newton matrix is "
            f"{MAX_DENSE_INPUTS}. Give it a sparse hessian, or a LinearOperator if the model has "
            "no bounds or inequalities."
        )
