"""The problem's objective and constraints with the blocks' outputs substituted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox, run_side_by_side
from pyomo_tunable.problem import Problem

# Up to these sizes, dense matrices are both faster and more robust than sparse ones.
DENSE_VARIABLES = 200
DENSE_ENTRIES = 200_000


class Source(Protocol):
    """Where a block's outputs come from: its true functions or a surrogate."""

    has_hessian: bool

    def value(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...
    def hessian(self, x: Array, weights: Array) -> Any: ...


@dataclass(frozen=True)
class Derivatives:
    """First derivatives at a point.

    ``gradient`` and ``jacobian`` are total derivatives in x. The two ``by_output`` are partial
    derivatives in y. ``chain`` is dz/dx, and ``blocks`` holds each block's own Jacobian. The
    matrices are dense for a small problem, and sparse otherwise.
    """

    gradient: Array
    jacobian: Any
    objective_by_output: Array
    constraints_by_output: Any
    chain: Any
    blocks: list[Array]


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
        width = problem.start.size + int(ends.max(initial=0))
        self.is_small = (
            problem.start.size <= DENSE_VARIABLES
            and width * max(width, problem.constraint_lower.size) <= DENSE_ENTRIES
        )

    @property
    def boxes(self) -> list[BlackBox]:
        """The sources that are true functions."""
        return [source for source in self.sources if isinstance(source, BlackBox)]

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

    def ask(self, kind: str, x: Array) -> list[Array]:
        """Every block's ``"value"`` or ``"jacobian"`` at ``x``."""
        run_side_by_side([(box, x[box.block.inputs]) for box in self.boxes], kind)
        pairs = zip(self.sources, self.problem.blocks, strict=True)
        return [getattr(source, kind)(x[block.inputs]) for source, block in pairs]


class Point:
    """A model's values at ``x``. Derivatives are computed on first use, and may fail then."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model = model
        self.x = x
        self.z = np.concatenate([x, *model.ask("value", x)])
        self.outputs = self.z[x.size :]
        self.objective, self.constraints = model.problem.algebra.values(self.z)
        _require_finite("value", self.objective, self.constraints)

    @cached_property
    def derivatives(self) -> Derivatives:
        """The first derivatives."""
        problem, size = self.model.problem, self.x.size
        gradient, jacobian = problem.algebra.derivatives(self.z)
        blocks = self.model.ask("jacobian", self.x)
        # Nothing moves along a fixed variable, so its derivative need not exist.
        fixed = np.append(problem.lower == problem.upper, np.zeros(self.outputs.size, dtype=bool))
        if fixed.any():
            gradient = np.where(fixed & ~np.isfinite(gradient), 0.0, gradient)
            jacobian = jacobian.copy()
            in_fixed = np.repeat(fixed, np.diff(jacobian.indptr))
            jacobian.data[in_fixed & ~np.isfinite(jacobian.data)] = 0.0
        _require_finite("derivative", gradient, jacobian.data)
        chain: Any = _chain(size, [block.inputs for block in problem.blocks], blocks)
        if self.model.is_small:
            chain, partial = chain.toarray(), jacobian.toarray()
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

    def hessian(self, objective_weight: float, multipliers: Array, blocks: Sequence[Any]) -> Any:
        """The Lagrangian's Hessian, given each block's weighted Hessian (``None`` for zero).

        It is a matrix, or an operator if one of the blocks' is.
        """
        problem, chain = self.model.problem, self.derivatives.chain
        algebra = problem.algebra.hessian(self.z, objective_weight, multipliers)
        if not np.isfinite(algebra.data).all():
            # As at x**1.5 on its bound: first derivatives still give a step.
            algebra = algebra.copy()
            algebra.data[~np.isfinite(algebra.data)] = 0.0
        total = chain.T @ ((algebra.toarray() if self.model.is_small else algebra) @ chain)
        operators = []
        for block, hessian in zip(problem.blocks, blocks, strict=True):
            if hessian is None:
                continue
            pick = chain[block.inputs]
            if isinstance(hessian, LinearOperator):
                operators.append(aslinearoperator(pick.T) @ hessian @ aslinearoperator(pick))
            else:
                own = hessian if self.model.is_small else sparse.csr_array(hessian)
                total = total + pick.T @ (own @ pick)
        return sum(operators, start=aslinearoperator(total)) if operators else total


def _chain(size: int, inputs: Sequence[Any], jacobians: Sequence[Array]) -> sparse.csr_array:
    """The identity on top of the blocks' Jacobians, each spread over its inputs' columns."""
    pairs = list(zip(inputs, jacobians, strict=True))
    data = np.concatenate([np.ones(size), *(jacobian.ravel() for jacobian in jacobians)])
    columns = np.concatenate([np.arange(size), *(np.tile(i, len(j)) for i, j in pairs)])
    lengths = np.concatenate([[0], np.ones(size), *(np.full(len(j), len(i)) for i, j in pairs)])
    starts = np.cumsum(lengths, dtype=int)
    return sparse.csr_array((data, columns, starts), shape=(starts.size - 1, size))


def _require_finite(what: str, objective: Any, constraints: Array) -> None:
    for name, numbers in (("the objective", objective), ("a constraint", constraints)):
        if not np.isfinite(numbers).all():
            raise EvaluationError(f"The {what} of {name} is NaN or inf.")
