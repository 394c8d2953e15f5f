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
        self.sides, self._duals = np.sign(duals), duals
        targets = np.where(duals < 0, linear.upper, linear.lower)
        self.held: Mask = linear.is_equality | ((duals != 0) & np.isfinite(targets))
        self.targets = np.where(self.held, targets, 0.0)
        self.free: Mask = ~self.held[: linear.size]
        self.constraints: Mask = self.held[linear.size :]

    @property
    def jacobian(self) -> Any:
        """The held constraints' derivatives by the free variables."""
        return self.remembered("rows", lambda: self.linear.jacobian[self.constraints][:, self.free])

    @property
    def slope(self) -> float:
        """How steeply the objective can still fall, by the multipliers that made this set."""
        to_gain = np.abs(self._duals * self.targets)[~self.linear.is_equality]
        return largest(self.linear.residual(self._duals)) + min(largest(to_gain), 1.0)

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

    def confirmed(self, solution: Solution) -> Solution | None:
        """A solution on this set, if it satisfies the other rows and the multipliers' signs."""
        step, duals = solution.step, self.with_right_signs(solution.duals)
        is_feasible = largest(self.linear.excess(step)) <= 1e-10 * largest(step) + 1e-14
        is_right = is_feasible and largest(solution.duals - duals) <= 1e-10
        return Solution(step, duals) if is_right else None
