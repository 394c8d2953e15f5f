"""Problems in the barrier method's form: minimise f(v) subject to c(v) = 0 and bounds on v."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, excess, largest
from pyomo_tunable.evaluation.chain_rule import hessian_factors
from pyomo_tunable.problem import Algebra
from pyomo_tunable.sqp.factorization import NO_ENTRIES, Entries


class Hessian(NamedTuple):
    """A Hessian in v and in some long sums. In v alone, the square of such a sum would be dense.

    ``entries`` are the lower triangle, in which the ``sums`` come last and have negative numbers.
    Each row of ``slopes`` is the gradient of one of them.
    """

    entries: Entries
    slopes: Entries = NO_ENTRIES
    sums: int = 0


class Program(Protocol):
    """A dimensionless problem. Outside its domain it returns NaN or inf."""

    lower: Array
    upper: Array

    def values(self, v: Array) -> tuple[float, Array]:
        """f and c."""

    def derivatives(self, v: Array) -> tuple[Array, Entries]:
        """The gradient of f and the Jacobian of c."""

    def hessian(self, v: Array, weight: float, multipliers: Array) -> Hessian:
        """The Hessian of ``weight * f - multipliers @ c``."""


class WithSlacks:
    """Functions with bounds on all rows, as a ``Program``.

    Its variables are those that are not fixed, and a slack for each inequality. Each row, variables
    first, is measured in its entry of ``sizes``, and the objective in ``unit``.
    """

    def __init__(
        self, algebra: Algebra, lower: Array, upper: Array, sizes: Array, count: int, unit: float
    ) -> None:
        """``count`` is the number of variables among the rows."""
        self._algebra, self._unit = algebra, unit
        self._fixed = np.where(lower == upper, lower, 0.0)
        self._open = np.flatnonzero(lower < upper)
        self._free, self._slacks = self._open[self._open < count], self._open[self._open >= count]
        self._sizes, self._count = sizes, count
        self._place = np.full(count, -1)
        self._place[self._free] = np.arange(self._free.size)
        self._bounds = lower, upper
        self.lower, self.upper = (lower / sizes)[self._open], (upper / sizes)[self._open]

    def variables(self, x: Array) -> Array:
        """The program's variables for the functions' own, with each slack at its row's value."""
        return (np.concatenate([x, self._algebra.values(x)[1]]) / self._sizes)[self._open]

    def _rows(self, v: Array) -> Array:
        """The functions' variables, followed by what their constraints should equal."""
        rows = self._fixed.copy()
        rows[self._open] = v * self._sizes[self._open]
        return rows

    def x(self, v: Array) -> Array:
        """The functions' variables, within their bounds, and with round-off of a zero removed."""
        return np.clip(self._rows(v * (np.abs(v) > EPSILON)), *self._bounds)[: self._count]

    def in_own_units(
        self, v: Array, objective: float, constraints: Array
    ) -> tuple[Array, float, float]:
        """The functions' variables, objective and largest violation, given the program's values."""
        count, (lower, upper) = self._count, self._bounds
        values = self._rows(v)[count:] + constraints * self._sizes[count:]
        return (
            self.x(v),
            objective * self._unit,
            largest(excess(values, lower[count:], upper[count:])),
        )

    def duals(self, multipliers: Array, bound_multipliers: Array) -> Array:
        """All rows' multipliers in the functions' units; 0 for a fixed variable."""
        duals = np.concatenate([np.zeros(self._count), multipliers])
        duals[self._open] = bound_multipliers
        return duals * self._unit / self._sizes

    def values(self, v: Array) -> tuple[float, Array]:
        rows, count = self._rows(v), self._count
        objective, constraints = self._algebra.values(rows[:count])
        return objective / self._unit, (constraints - rows[count:]) / self._sizes[count:]

    def derivatives(self, v: Array) -> tuple[Array, Entries]:
        gradient, jacobian = self._algebra.derivatives(self._rows(v)[: self._count])
        sizes, count, slacks = self._sizes, self._count, self._slacks.size
        rows, columns, values = Entries.of(jacobian)
        kept = self._place[columns] >= 0
        values = values * sizes[columns] / sizes[count:][rows]
        entries = Entries(rows[kept], self._place[columns[kept]], values[kept])
        gradient = np.append(
            gradient[self._free] * sizes[self._free] / self._unit, np.zeros(slacks)
        )
        places = np.arange(self._free.size, v.size)
        return gradient, entries.joined(self._slacks - count, places, -np.ones(slacks))

    def hessian(self, v: Array, weight: float, multipliers: Array) -> Hessian:
        count = self._count
        core, lift = hessian_factors(
            self._algebra,
            self._rows(v)[:count],
            weight / self._unit,
            multipliers / self._sizes[count:],
        )
        sizes, is_free, slopes = self._sizes[:count], self._place >= 0, NO_ENTRIES
        if sums := core.shape[0] - count:
            rows, columns, values = _finite(lift)
            kept = (rows >= count) & is_free[columns]
            rows, columns, values = rows[kept] - count, columns[kept], values[kept]
            values = values * sizes[columns]
            lengths = np.sqrt(np.bincount(rows, values**2, sums))
            lengths[lengths == 0] = 1.0
            slopes = Entries(rows, self._place[columns], values / lengths[rows])
            sizes, is_free = np.append(sizes, lengths), np.append(is_free, np.ones(sums, bool))
        place = np.append(self._place, np.arange(-sums, 0))
        rows, columns, values = _finite(core)
        kept = (rows >= columns) & is_free[rows] & is_free[columns]
        rows, columns = rows[kept], columns[kept]
        values = values[kept] * sizes[rows] * sizes[columns]
        return Hessian(Entries(place[rows], place[columns], values), slopes, sums)


def _finite(matrix: Any) -> Entries:
    entries = Entries.of(matrix)
    return entries._replace(values=np.where(np.isfinite(entries.values), entries.values, 0.0))


class Restoration:
    """Minimises a program's violation near ``center``: its variables are (v, p, n), c = p - n."""

    # The paper's rho: the price of violation, beside a barrier parameter of its own size.
    PRICE = 1e3

    def __init__(
        self, program: Program, bounds: Array, center: Array, rows: int, closeness: float
    ) -> None:
        self._program, self._center, self._size = program, center, center.size
        self._weights = closeness / np.maximum(1.0, np.abs(center)) ** 2
        self.lower = np.append(bounds[0], np.zeros(2 * rows))
        self.upper = np.append(bounds[1], np.full(2 * rows, np.inf))

    def start(self, constraints: Array, mu: float) -> Array:
        """The center, with the p and n that are best for it."""
        half = mu / (2 * self.PRICE)
        smaller = half + half**2 / (np.hypot(half, constraints / 2) + np.abs(constraints) / 2)
        parts = smaller + np.maximum(constraints, 0), smaller + np.maximum(-constraints, 0)
        return np.concatenate([self._center, *parts])

    def values(self, v: Array) -> tuple[float, Array]:
        own, (over, under) = v[: self._size], v[self._size :].reshape(2, -1)
        distance = self._weights @ (own - self._center) ** 2 / 2
        constraints = self._program.values(own)[1] - over + under
        return self.PRICE * v[self._size :].sum() + distance, constraints

    def derivatives(self, v: Array) -> tuple[Array, Entries]:
        own, rows = v[: self._size], (v.size - self._size) // 2
        gradient = np.append(self._weights * (own - self._center), np.full(2 * rows, self.PRICE))
        return gradient, self._program.derivatives(own)[1].joined(
            np.tile(np.arange(rows), 2), np.arange(self._size, v.size), np.repeat([-1.0, 1.0], rows)
        )

    def hessian(self, v: Array, weight: float, multipliers: Array) -> Hessian:
        places = np.arange(self._size)
        hessian = self._program.hessian(v[: self._size], 0.0, multipliers)
        entries = hessian.entries.joined(places, places, weight * self._weights)
        return hessian._replace(entries=entries)
