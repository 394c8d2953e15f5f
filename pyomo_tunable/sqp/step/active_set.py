"""The rows of a subproblem that are held at a bound."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.sqp.step.subproblem import Linearization

T = TypeVar("T")

_REMEMBERED: WeakKeyDictionary[Linearization, dict[bytes, dict[str, Any]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Solution:
    """A scaled step and the scaled multipliers of all rows."""

    step: Array
    duals: Array


class ActiveSet:
    """The rows held at a bound: the equalities, and the side that each multiplier's sign names."""

    def __init__(self, linear: Linearization, duals: Array) -> None:
        self.linear = linear
        self.sides = np.sign(duals)
        targets = np.where(duals < 0, linear.upper, linear.lower)
        self.held: Mask = linear.is_equality | ((duals != 0) & np.isfinite(targets))
        self.targets = np.where(self.held, targets, 0.0)
        self.free: Mask = ~self.held[: linear.size]
        self.constraints: Mask = self.held[linear.size :]

    @property
    def jacobian(self) -> Any:
        """The held constraints' derivatives by the free variables."""
        return self.remembered("rows", lambda: self.linear.jacobian[self.constraints][:, self.free])

    def remembered(self, name: str, compute: Callable[[], T]) -> T:
        """What depends only on the held rows, computed once for the first and the latest set."""
        memory, key = _REMEMBERED.setdefault(self.linear, {}), self.held.tobytes()
        if key not in memory:
            if len(memory) > 1:
                del memory[next(reversed(memory))]
            memory[key] = {}
        if name not in memory[key]:
            memory[key][name] = compute()
        return memory[key][name]

    def to_bounds(self, targets: Array) -> tuple[Array, Array]:
        """The step of the held variables, and what it leaves for the held constraints."""
        step = targets[: self.linear.size].copy()
        return step, (targets[self.linear.size :] - self.linear.jacobian @ step)[self.constraints]

    def duals(self, gradient: Array, multipliers: Array) -> Array:
        """All rows' multipliers, given those of the held constraints."""
        duals = np.zeros(self.held.size)
        size = self.linear.size
        duals[size:][self.constraints] = multipliers
        duals[:size] = np.where(self.free, 0.0, gradient - duals[size:] @ self.linear.jacobian)
        return duals

    def with_right_signs(self, duals: Array) -> Array:
        """``duals`` without the entries that pull away from their bound."""
        return np.where(self.linear.is_equality | (duals * self.sides > 0), duals, 0.0)

    def confirms(self, solution: Solution) -> bool:
        """Whether a solution on this set satisfies the other rows and the multipliers' signs."""
        slack = 1e-10 * largest(solution.step) + 1e-14
        wrong = solution.duals - self.with_right_signs(solution.duals)
        return largest(self.linear.excess(solution.step)) <= slack and largest(wrong) <= 1e-10
