"""The Lagrangian's Hessian when some blocks are too large for anything dense in their inputs."""

from collections import deque
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, dense, largest
from pyomo_tunable.evaluation.chain_rule import HessianOperator
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.step.limited_memory import MEMORY, bfgs_correction, memory_for
from pyomo_tunable.sqp.step.structured import LowRank, StructuredHessian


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

        Each of those comes with the sparse part of its Hessian that ``known`` holds, or ``None``.
        """
        model, size = point.model, sizes.size
        secants = [secant for secant in self._secants if secant[1].keys() >= missing.keys()]
        steps = np.reshape([step for step, _ in secants], (-1, size))
        lacking, identity = np.zeros(steps.shape), np.zeros(size)
        for index, part in missing.items():
            inputs, own_weights = model.problem.blocks[index].inputs, weights[model.rows[index]]
            own = np.reshape([own_weights @ ys[index] for _, ys in secants], (-1, len(inputs)))
            if part is not None:
                own -= (part @ steps[:, inputs].T).T
            for total, change in zip(lacking, own, strict=True):
                total += np.bincount(inputs, change, size)
            scale = sizes[inputs]
            if secants and steps[-1, inputs].any():
                level = float(
                    np.linalg.norm(own[-1] * scale) / np.linalg.norm(steps[-1, inputs] / scale)
                )
            else:  # so that the first step is as long as the variables are large
                level = largest(point.derivatives.gradient * sizes)
            identity[inputs] += level / scale**2
        seen = (known.matrix @ steps.T).T + known.low_rank.times(steps)
        correction = bfgs_correction(steps, seen + identity * steps, seen + lacking)
        return known.plus(StructuredHessian(sparse.diags_array(identity), [correction]))
