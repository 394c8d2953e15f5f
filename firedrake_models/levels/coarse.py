"""A simulation on one mesh, and a coarse one as a function of the finest one's inputs."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from firedrake_models.levels.fields import Field, labels_of, stiffness_of
from firedrake_models.levels.local import LocalTerms
from firedrake_models.levels.restriction import restriction
from firedrake_models.problem import Array

FirstOrder = tuple[Array, Array]


@dataclass(frozen=True)
class Level:
    """A simulation on one mesh.

    Attributes:
        model: has ``value(x)`` and ``jacobian(x)``.
        fields: its inputs.
        local: its terms that need no solve.
        cost: that of a value and a Jacobian, in any unit that is the same for all levels.
        hessian: None, or ``hessian(x, weights)``.
        start_values: the outputs at ``local.start``, if they are known without a run.
    """

    model: Any
    fields: Sequence[Field]
    local: LocalTerms
    cost: float
    hessian: Callable[[Array, Array], Any] | None = None
    start_values: Array | None = None

    @property
    def structure(self) -> dict[str, Any]:
        """What the solver is told of the fields."""
        return {
            "local_hessian": self.local.hessian,
            "stiffness": stiffness_of(self.fields),
            "labels": labels_of(self.fields, self.local.start),
        }


class CoarseModel:
    """A coarse level as a function of the fine inputs, with the fine level's local terms."""

    def __init__(self, level: Level, fine: Level) -> None:
        self.level = level
        self._restriction = restriction(fine.fields, level.fields)
        self._extension = self._restriction.T.tocsr()
        # Only terms that both levels have can be exchanged.
        outputs = [{term.output for term in each.local.terms} for each in (level, fine)]
        self._fine_local = fine.local if outputs[0] == outputs[1] else None
        # A local term may hold a constant of its own.
        self._constant = self._exchange(fine.local.start, self._restriction @ fine.local.start)
        self._centres: deque[tuple[Array, FirstOrder]] = deque(maxlen=2)

    def centred(self, x: Array) -> FirstOrder:
        """The values and the Jacobian, which the solver will ask for again at the next centre."""
        if self._known(x) is None:
            self._centres.append((x, (self.value(x), self.jacobian(x))))
        return self.value(x), self.jacobian(x)

    def forget(self) -> None:
        """Drops the centres of an earlier solve."""
        self._centres.clear()

    def _known(self, x: Array) -> FirstOrder | None:
        return next((found for centre, found in self._centres if np.array_equal(centre, x)), None)

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        if known := self._known(x):
            return known[0]
        coarse = self._restriction @ x
        return self.level.model.value(coarse) + (self._exchange(x, coarse) - self._constant)

    def _exchange(self, x: Array, coarse: Array) -> Array | float:
        if self._fine_local is None:
            return 0.0
        return self._fine_local.tangent(x)[0] - self.level.local.tangent(coarse)[0]

    def jacobian(self, x: Array) -> Array:
        """Their derivatives, of shape (p, n)."""
        if known := self._known(x):
            return known[1]
        coarse, extension = self._restriction @ x, self._extension
        jacobian = self.level.model.jacobian(coarse)
        if self._fine_local is None:
            return (extension @ jacobian.T).T
        jacobian = jacobian - self.level.local.tangent(coarse)[1]
        return (extension @ jacobian.T).T + self._fine_local.tangent(x)[1]

    def hessian(self, x: Array, weights: Array) -> LinearOperator:
        """The weighted sum of their Hessians."""
        coarse, hessian = self._restriction @ x, self.level.hessian
        whole: Any = hessian and hessian(coarse, weights)
        added = None if self._fine_local is None else self._fine_local.hessian(x, weights)
        removed: Any = None if added is None else self.level.local.hessian(coarse, weights)

        def product(vector: Array) -> Array:
            averages = self._restriction @ vector.ravel()
            if added is None:
                return self._extension @ (whole @ averages)
            return (
                self._extension @ (whole @ averages - removed @ averages) + added @ vector.ravel()
            )

        return LinearOperator((len(x), len(x)), product, dtype=float)
