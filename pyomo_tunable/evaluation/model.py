"""The problem's objective and constraints with the blocks' outputs substituted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.chain_rule import (
    HessianOperator,
    chain_matrix,
    hessian_factors,
    spread,
    without_long_gradients,
)
from pyomo_tunable.evaluation.side_by_side import run_side_by_side
from pyomo_tunable.problem import Problem

# Up to these sizes, dense matrices are both faster and more robust than sparse ones.
DENSE_VARIABLES = 200
DENSE_ENTRIES = 200_000


class Functions(Protocol):
    """A block's outputs with their derivatives, true or not."""

    @property
    def has_hessian(self) -> bool: ...
    def value(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...
    def hessian(self, x: Array, weights: Array) -> Any: ...


class Source(Functions, Protocol):
    """Where a model gets a block's outputs: from a ``BlackBox``, or from a model of one.

    Attributes:
        box: The simulator behind it.
        is_anchored: Whether its value and Jacobian at the iterate are as good as the truth's.
        is_estimate: Whether its derivatives come from a fit to values.
    """

    is_anchored: bool
    is_estimate: bool

    @property
    def box(self) -> BlackBox: ...
    def compact_jacobian(self, x: Array) -> Any: ...
    def noise(self, value: Array) -> Array: ...


@dataclass(frozen=True)
class Derivatives:
    """First derivatives at a point.

    ``gradient`` and ``jacobian`` are total derivatives in x. The two ``by_output`` are partial
    derivatives in y. ``chain`` is dz/dx, and ``blocks`` holds each block's own Jacobian. The
    matrices are dense for a small problem, and sparse otherwise; but a block's Jacobian is sparse
    only if it came so, and ``constraints_by_output`` also where it is large.
    """

    gradient: Array
    jacobian: Any
    objective_by_output: Array
    constraints_by_output: Any
    chain: Any
    blocks: list[Any]


class Model:
    """The problem, with one source for each block."""

    def __init__(self, problem: Problem, sources: Sequence[Source]) -> None:
        self.problem = problem
        self.sources = list(sources)
        ends = np.cumsum([len(block.output_names) for block in problem.blocks], dtype=int)
        self.rows = [
            slice(end - len(block.output_names), end)
            for end, block in zip(ends, problem.blocks, strict=True)
        ]
        size, rows = problem.start.size, problem.constraint_lower.size
        self.is_small = size <= DENSE_VARIABLES and size * max(size, rows) <= DENSE_ENTRIES

    @property
    def boxes(self) -> list[BlackBox]:
        """The sources that are true functions."""
        return [source for source in self.sources if isinstance(source, BlackBox)]

    @property
    def has_estimates(self) -> bool:
        """Whether some derivatives come from a model fitted to values."""
        return any(source.is_estimate for source in self.sources)

    def at(self, x: Array) -> "Point":
        """Evaluates the model. Raises ``EvaluationError`` where it has no value."""
        return Point(self, x)

    def differentiated_at(self, x: Array) -> "Point":
        """Evaluates the model and its derivatives, so that any failure shows now."""
        point = self.at(x)
        point.require_derivatives()
        return point

    def rejoin(self, origin: Array, x: Array) -> Array:
        """``x`` within the bounds; in a resumed solve, the stored point that the step means."""
        x = x.copy()
        for box in self.boxes:
            inputs = box.block.inputs
            x[inputs] = box.memory.nearest_stored(origin[inputs], x[inputs])
        return np.clip(x, self.problem.lower, self.problem.upper)

    def values(self, x: Array) -> list[Array]:
        """Every block's outputs at ``x``."""
        return [source.value(inputs) for source, inputs in self._prepared("value", x)]

    def jacobians(self, x: Array) -> list[Any]:
        """Every block's Jacobian at ``x``."""
        found = []
        for source, inputs in self._prepared("jacobian", x):
            if self.is_small:
                box = source.box
                found.append(box.resolution.without_round_off(source.jacobian(inputs), box.sizes))
            else:
                found.append(source.compact_jacobian(inputs))
        return found

    def _prepared(self, kind: str, x: Array) -> list[tuple[Source, Array]]:
        """Each source with its inputs, once the executor has done what it can."""
        run_side_by_side([(box, x[box.block.inputs]) for box in self.boxes], kind)
        pairs = zip(self.sources, self.problem.blocks, strict=True)
        return [(source, x[block.inputs]) for source, block in pairs]


class Point:
    """A model's values at ``x``. Derivatives are computed on first use, and may fail then."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model = model
        self.x = x
        self.z = np.concatenate([x, *model.values(x)])
        self.outputs = self.z[x.size :]
        self.objective, self.constraints = model.problem.algebra.values(self.z)
        _require_finite("value", self.objective, self.constraints)
        self._derivatives: Derivatives | None = None

    @property
    def derivatives(self) -> Derivatives:
        """The first derivatives."""
        if self._derivatives is None:
            self._derivatives = self._differentiate()
        return self._derivatives

    def _differentiate(self) -> Derivatives:
        problem, size = self.model.problem, self.x.size
        gradient, jacobian = problem.algebra.derivatives(self.z)
        blocks = self.model.jacobians(self.x)
        # Nothing moves along a fixed variable, so its derivative need not exist.
        fixed = np.append(problem.lower == problem.upper, np.zeros(self.outputs.size, dtype=bool))
        if fixed.any():
            gradient = np.where(fixed & ~np.isfinite(gradient), 0.0, gradient)
            jacobian = jacobian.copy()
            in_fixed = np.repeat(fixed, np.diff(jacobian.indptr))
            jacobian.data[in_fixed & ~np.isfinite(jacobian.data)] = 0.0
        _require_finite("derivative", gradient, jacobian.data)
        chain: Any = chain_matrix(size, [block.inputs for block in problem.blocks], blocks)
        if self.model.is_small:
            chain, partial = chain.toarray(), _dense_if_small(jacobian)
            total = partial @ chain
        else:
            partial, total = jacobian, sparse.csr_array(jacobian) @ chain
        return Derivatives(
            gradient @ chain, total, gradient[size:], partial[:, size:], chain, blocks
        )

    def require_derivatives(self) -> None:
        """Computes the derivatives now, so that a failure shows here."""
        _ = self.derivatives

    def output_weights(self, objective_weight: float, multipliers: Array) -> Array:
        """The derivative of the Lagrangian with respect to each output."""
        return (
            objective_weight * self.derivatives.objective_by_output
            - multipliers @ self.derivatives.constraints_by_output
        )

    def hessian(
        self,
        objective_weight: float,
        multipliers: Array,
        blocks: Sequence[Any],
        low_rank: bool = False,
    ) -> Any:
        """The Lagrangian's Hessian, given each block's weighted Hessian (``None`` for zero).

        It is a matrix, or a ``HessianOperator`` if one of the blocks' is an operator. With
        ``low_rank`` it is also one where a matrix would hold outer products of long gradients.
        """
        problem, chain = self.model.problem, self.derivatives.chain
        algebra, reach = _algebra_hessian(
            problem.algebra, self.z, objective_weight, multipliers, chain
        )
        size, terms, matrices = self.x.size, list[tuple[Any, Any]](), []
        if low_rank and not self.model.is_small:
            algebra, terms = without_long_gradients(algebra, reach)
        for block, hessian in zip(problem.blocks, blocks, strict=True):
            if isinstance(hessian, LinearOperator):
                terms.append((chain[block.inputs], hessian))
            elif hessian is not None:
                matrices.append((block.inputs, hessian))
        if self.model.is_small:
            total = reach.T @ (_dense_if_small(algebra) @ reach)
            for inputs, hessian in matrices:
                np.add.at(total, np.ix_(inputs, inputs), dense(hessian))
        else:
            total = reach.T @ (algebra @ reach) + spread(size, matrices)
        return HessianOperator(total, terms) if terms else total


def _algebra_hessian(
    algebra: Any, z: Array, objective_weight: float, multipliers: Array, chain: Any
) -> tuple[Any, Any]:
    """The algebra's part of the Hessian in x, as ``reach.T @ core @ reach``.

    Where the algebra has factors, a norm of many outputs forms no matrix of all their pairs.
    """
    core, lift = hessian_factors(algebra, z, objective_weight, multipliers)
    return _finite_part(core), chain if lift is None else _finite_part(lift).tocsr() @ chain


def _finite_part(matrix: Any) -> Any:
    """As at x**1.5 on its bound: first derivatives still give a step."""
    if not np.isfinite(matrix.data).all():
        matrix = matrix.copy()
        matrix.data[~np.isfinite(matrix.data)] = 0.0
    return matrix


def _dense_if_small(matrix: Any) -> Any:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= DENSE_ENTRIES else matrix


def _require_finite(what: str, objective: Any, constraints: Array) -> None:
    for name, numbers in (("the objective", objective), ("a constraint", constraints)):
        if not np.isfinite(numbers).all():
            raise EvaluationError(f"The {what} of {name} is NaN or inf.")
