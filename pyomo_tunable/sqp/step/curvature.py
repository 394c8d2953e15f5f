"""The Lagrangian's Hessian: exact for the algebra, and quasi-Newton for blocks that have none."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.sqp.optimality import row_bounds
from pyomo_tunable.sqp.step.kept_factors import KeptFactors
from pyomo_tunable.sqp.step.large_blocks import LimitedMemory, with_structure
from pyomo_tunable.sqp.step.quasi_newton import QuasiNewton, change_at_end
from pyomo_tunable.sqp.step.structured import StructuredHessian

# The most inputs for which the solver makes a block's Hessian a dense matrix.
MAX_DENSE_INPUTS = 200


class Curvature:
    """Assembles Hessians. What it learns about a block carries over from one model to the next."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._dense = {
            index: QuasiNewton(len(block.output_names), len(block.inputs))
            for index, block in enumerate(problem.blocks)
            if len(block.inputs) <= MAX_DENSE_INPUTS
        }
        self._limited, self._factors = LimitedMemory(), KeptFactors()
        lower, upper = row_bounds(problem)
        self._only_equalities = ((lower == upper) | (np.isinf(lower) & np.isinf(upper))).all()

    def learn(self, old: Point, new: Point, sizes: Array) -> None:
        """Takes in a step between two points of one model."""
        movable, large = self._problem.lower < self._problem.upper, {}
        for index, block in enumerate(self._problem.blocks):
            x, rows = new.x[block.inputs], new.model.rows[index]
            step = x - old.x[block.inputs]
            jacobians = (old.derivatives.blocks[index], new.derivatives.blocks[index])
            if index in self._dense:
                change = change_at_end(x, step, (old.outputs[rows], new.outputs[rows]), jacobians)
                self._dense[index].add(
                    step, dense(change) * movable[block.inputs], sizes[block.inputs]
                )
            else:
                large[index] = (jacobians[1] - jacobians[0]) * movable[block.inputs]
        if large and largest((new.x - old.x) / sizes) > 1e-12:
            self._limited.add(new.x - old.x, large)

    def expected_outputs(self, point: Point, step: Array, sizes: Array) -> Array:
        """The blocks' outputs after ``step``, by their tangents and the learned curvature."""
        outputs = point.outputs + point.derivatives.chain[step.size :] @ step
        for index, learned in self._dense.items():
            inputs = self._problem.blocks[index].inputs
            outputs[point.model.rows[index]] += learned.bends(step[inputs], sizes[inputs])
        return outputs

    def forget(self) -> None:
        """Drops what was learned."""
        self._limited.forget()
        for learned in self._dense.values():
            learned.forget()

    def hessian(
        self, point: Point, multipliers: Array, sizes: Array, as_matrix: bool = False
    ) -> tuple[Any, bool]:
        """The Hessian at ``point``, and whether it is free of quasi-Newton parts.

        It is a ``StructuredHessian`` if a block has an operator, or is large and has no Hessian.
        With ``as_matrix``, no product with it calls a block.
        """
        weights, model = point.output_weights(1.0, multipliers), point.model
        blocks, missing, exact = [], {}, True
        for index, block in enumerate(self._problem.blocks):
            source, x, own = model.sources[index], point.x[block.inputs], weights[model.rows[index]]
            # For a small block, conjugate gradients pay only where it is most of a simple problem.
            by_products = self._only_equalities and 2 * x.size > sizes.size and not as_matrix
            hessian = _given_hessian(source, x, own, index in self._dense and not by_products)
            if isinstance(hessian, LinearOperator):
                hessian = StructuredHessian.of(hessian, block.structure.local_hessian(x, own))
                hessian = None if as_matrix and hessian.operators else hessian
            exact &= hessian is not None
            if hessian is None and index in self._dense:
                hessian = self._dense[index].matrix(own, sizes[block.inputs])
            elif hessian is None:
                missing[index] = block.structure.local_hessian(x, own)
            blocks.append(hessian)
        total = point.hessian(1.0, multipliers, blocks, low_rank=True)
        if missing:
            total = self._limited.complete(point, with_structure(total), missing, weights, sizes)
        elif isinstance(total, LinearOperator):
            total = with_structure(total)
        if isinstance(total, StructuredHessian):
            total.factors = self._factors
        return total, exact


def _given_hessian(source: Any, x: Array, weights: Array, as_array: bool) -> Any:
    """A block's own Hessian as it gives it, or ``as_array``; ``None`` if it has none."""
    try:
        hessian = source.hessian(x, weights) if source.has_hessian else None
        if as_array and isinstance(hessian, LinearOperator):
            hessian = hessian @ np.eye(x.size)
            return (hessian + hessian.T) / 2
    except EvaluationError:
        return None
    return hessian


def has_large_block(problem: Problem) -> bool:
    """Whether some block has too many inputs for a dense Hessian."""
    return any(len(block.inputs) > MAX_DENSE_INPUTS for block in problem.blocks)
