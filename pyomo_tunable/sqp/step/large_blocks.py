"""The Lagrangian's Hessian when some blocks are too large for anything dense in their inputs."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.evaluation.chain_rule import HessianOperator, spread
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Block
from pyomo_tunable.scaling.equilibration import reciprocal
from pyomo_tunable.sqp.step.kept_factors import inverse
from pyomo_tunable.sqp.step.limited_memory import MEMORY, bfgs_correction, memory_for
from pyomo_tunable.sqp.step.structured import LowRank, StructuredHessian, scaled_matrix

# Fields are compared by this many secants. None is taken to be flatter than this beside another.
RECENT, FLATTEST = 10, 1e-8

Secant = tuple[Array, Array]


def with_structure(hessian: Any) -> StructuredHessian:
    """What ``Point.hessian`` returned, with its sparse and low-rank parts gathered."""
    if not isinstance(hessian, HessianOperator):
        return StructuredHessian(hessian)
    total = StructuredHessian(hessian.matrix)
    for rows, inner in hessian.terms:
        if isinstance(inner, StructuredHessian):
            term = inner.through(sparse.csr_array(rows))
        elif inner.shape[0] <= MEMORY:
            term = StructuredHessian(
                sparse.csr_array(total.shape), [LowRank(dense(rows), dense(inner))]
            )
        else:
            term = StructuredHessian.of(
                HessianOperator(sparse.csr_array(total.shape), [(rows, inner)])
            )
        total = total.plus(term)
    return total


class LimitedMemory:
    """Completes a Hessian that lacks some blocks, from the changes in those blocks' Jacobians.

    The first matrix is what is known plus a multiple of the identity in the scaled inputs, and BFGS
    updates the sum, as in Dennis, Martinez and Tapia, "Convergence theory for the structured BFGS
    secant method with an application to nonlinear least squares". Each output's secants are kept
    apart, so what was learned stays right when the multipliers change.
    """

    def __init__(self) -> None:
        self._secants: deque[tuple[Array, dict[int, Any]]] = deque()

    def add(self, step: Array, changes: dict[int, Any]) -> None:
        """Takes in a step of all variables, and the change in the Jacobian of each block."""
        self._secants.append((step, changes))
        while len(self._secants) > memory_for(sum(change.size for change in changes.values())):
            self._secants.popleft()

    def forget(self) -> None:
        """Drops all secants."""
        self._secants.clear()

    def complete(
        self,
        point: Point,
        known: StructuredHessian,
        missing: dict[int, Any],
        weights: Array,
        sizes: Array,
    ) -> StructuredHessian:
        """``known`` plus an estimate for the ``missing`` blocks.

        Each of those comes with the sparse part of its Hessian that it knows, or ``None``.
        """
        model, size = point.model, sizes.size
        secants = [secant for secant in self._secants if secant[1].keys() >= missing.keys()]
        vectors, first = np.zeros((2 * len(secants), size)), known
        expected, seen = np.split(vectors, 2)
        for index, part in missing.items():
            block, own_weights = model.problem.blocks[index], weights[model.rows[index]]
            for total, (_, changes) in zip(seen, secants, strict=True):
                np.add.at(total, block.inputs, own_weights @ changes[index])
            own_secants = (
                (step[block.inputs], own_weights @ changes[index])
                for step, changes in secants[::-1]
            )
            lacking = ((s, y if part is None else y - part @ s) for s, y in own_secants if s.any())
            unexplored = _unexplored(block, lacking, point.derivatives.gradient, sizes)
            own = unexplored if part is None else unexplored + part
            first = first.plus(StructuredHessian(_placed(own, block.inputs, size)))
        for row, (step, _) in enumerate(secants):
            expected[row] = first.known_times(step)
            if known.matrix.nnz or known.low_rank:
                seen[row] += known.known_times(step)
        correction = bfgs_correction([step for step, _ in secants], vectors)
        return StructuredHessian(
            first.matrix, [*first.low_rank, correction], first.operators, first.guide
        )


def _unexplored(block: Block, secants: Iterator[Secant], gradient: Array, sizes: Array) -> Any:
    """A block's curvature in the directions not yet explored, from its secants, newest first."""
    scale, structure = sizes[block.inputs], block.structure
    recent = list(islice(secants, RECENT if structure.has_units else 1))
    if recent and structure.has_units:
        scale = scale / np.sqrt(_steepness(structure.labels, recent, scale))
    product = _inner_product(block, scale)
    if recent:
        return _level(*recent[0], scale, product) * product
    # The first step is as long as the variables are large.
    level = largest(gradient * sizes)
    if structure.stiffness is not None:
        level = largest(inverse(product)(gradient[block.inputs]) / scale) or level
    return level * product


def _steepness(labels: Any, secants: list[Secant], scale: Array) -> Array:
    """For each input, its field's curvature beside the steepest field's.

    For a sum of squares this does not depend on how much each field has moved, nor on the units.
    """
    squares = sum((y * scale) ** 2 / (abs(y @ s) or np.inf) for s, y in secants)
    totals = np.bincount(labels, squares)
    return np.maximum(totals / (totals.max() or 1.0), FLATTEST)[labels]


def _inner_product(block: Block, scale: Array) -> Any:
    """The identity in the scaled inputs, plus the gradients' part in an H1 product."""
    identity = sparse.csr_array((scale**-2, np.arange(scale.size), np.arange(scale.size + 1)))
    stiffness = block.structure.stiffness
    if stiffness is None or block.metric is None:
        return identity
    return identity + scaled_matrix(stiffness, np.sqrt(reciprocal(block.metric, 0.0)) / scale)


def _level(step: Array, change: Array, scale: Array, product: Any) -> float:
    """The multiple of the inner ``product`` that stands for the curvature not yet explored.

    The curvature along the last ``step`` is too little, since steps favour flat directions. The
    size of the gradient's ``change`` favours steep ones. This is their geometric mean.
    """
    image = product @ step
    along = abs(change @ step) / (image @ step)
    return float(np.sqrt(along * np.linalg.norm(change * scale) / np.linalg.norm(image * scale)))


def _placed(matrix: Any, inputs: Any, size: int) -> Any:
    """A block's matrix among all ``size`` variables."""
    return matrix if np.array_equal(inputs, np.arange(size)) else spread(size, [(inputs, matrix)])
