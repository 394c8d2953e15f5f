"""The nearest step within a subproblem's bounds and rows, by Newton's method on the dual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from pyomo_tunable.arrays import Array, Mask, dense, largest
from pyomo_tunable.evaluation.deadline import check_time
from pyomo_tunable.sqp.step.preconditioner import FEW_ROWS, SaddlePoint
from pyomo_tunable.sqp.step.qp import solve_qp

MAX_DUAL_STEPS = 100
# After this many, a QP solver is asked for a better start.
STEPS_BEFORE_QP = 4
# A row is met when it misses by this share of its terms.
ROW_ROUND_OFF = 1e-13
# The Levenberg-Marquardt parameter after a Newton step that was far too long.
FIRST_DAMPING = 1e-3


@dataclass(frozen=True)
class Polyhedron:
    """The steps with ``lower <= (step, jacobian @ step) <= upper``. Rows have length 1."""

    jacobian: Any
    lower: Array
    upper: Array

    @classmethod
    def of(cls, rows: Any, lower: Array, upper: Array) -> "Polyhedron":
        """The same, with the rows in the form that is fastest."""
        return cls(dense(rows) if rows.shape[0] <= FEW_ROWS else rows, lower, upper)

    def project(
        self, point: Array, multipliers: Array, prices: Array | float
    ) -> tuple[Array, Array]:
        """The step nearest to ``point`` and the rows' multipliers, from a guess of those.

        The bounds always hold. A row is given up where its multiplier would exceed its price.
        """
        size, rows = point.size, self.jacobian
        if not multipliers.size:
            return np.clip(point, self.lower, self.upper), multipliers
        (least, low), (most, high) = (np.split(end, [size]) for end in (self.lower, self.upper))
        limits = -np.where(high < np.inf, prices, 0), np.where(low > -np.inf, prices, 0)
        multipliers = np.clip(multipliers, *limits)
        shifted, magnitudes = point + multipliers @ rows, abs(rows)
        damping = 0.0
        for steps in range(MAX_DUAL_STEPS):
            check_time()
            if steps == STEPS_BEFORE_QP and (found := self._by_qp(point)) is not None:
                multipliers, damping = np.clip(found, *limits), 0.0
                shifted = point + multipliers @ rows
            step = np.clip(shifted, least, most)
            values = rows @ step
            sides = np.sign(np.where(multipliers, multipliers, np.clip(values, low, high) - values))
            goals = np.where(sides > 0, low, np.where(sides < 0, high, values))
            # A multiplier of an inequality stops at 0, where the dual function has a kink.
            floor = np.where((sides < 0) | (low == high), -prices, 0.0) - multipliers
            ceiling = np.where((sides > 0) | (low == high), prices, 0.0) - multipliers
            missing, free = goals - values, (least < shifted) & (shifted < most)
            round_off = ROW_ROUND_OFF * (magnitudes @ (np.abs(step) + free * np.abs(point)))
            if (np.abs(np.clip(missing, floor, ceiling)) <= round_off).all():
                break
            change = _newton_step(_damped(rows[:, free], damping), missing, floor, ceiling)
            motion = change @ rows
            share = _best_share(shifted, motion, least, most, float(change @ goals))
            damping = max(10 * damping, FIRST_DAMPING) if share < 0.1 else damping / 100**share
            moved = multipliers + share * change
            if np.array_equal(moved, multipliers) and largest(share * motion) <= largest(round_off):
                break
            multipliers, shifted = moved, shifted + share * motion
        return np.clip(shifted, least, most), multipliers

    def _by_qp(self, point: Array) -> Array | None:
        """The multipliers of many rows. Newton's method takes in a chain of them link by link."""
        if not sparse.issparse(self.jacobian):
            return None
        unit = largest(point) or 1.0
        found = solve_qp(
            sparse.eye_array(point.size),
            -point / unit,
            self.jacobian,
            self.lower / unit,
            self.upper / unit,
        )
        return None if found is None else unit * found.duals[point.size :]

    def held(self, step: Array, multipliers: Array) -> Mask:
        """The variables that are on a bound, and the rows that are active."""
        on_bound = (step == self.lower[: step.size]) | (step == self.upper[: step.size])
        return np.concatenate([on_bound, multipliers != 0]) | (self.lower == self.upper)

    def face(self, step: Array, held: Mask) -> "Polyhedron":
        """The part in which the ``held`` rows keep the values that they have at ``step``."""
        values = np.concatenate([step, self.jacobian @ step])
        lower, upper = (np.where(held, values, end) for end in (self.lower, self.upper))
        return Polyhedron(self.jacobian, lower, upper)


def _damped(rows: Any, damping: float) -> Any:
    """The rows with columns that add ``damping`` to their Gram matrix, which may be singular."""
    if not damping:
        return rows
    columns = np.sqrt(damping) * sparse.eye_array(rows.shape[0])
    if sparse.issparse(rows):
        return sparse.hstack([rows, columns], format="csr")
    return np.hstack([rows, dense(columns)])


def _newton_step(rows: Any, missing: Array, floor: Array, ceiling: Array) -> Array:
    """A change of the multipliers within its limits that raises the dual function."""
    steepest = np.clip(missing, floor, ceiling)
    change, loose = np.zeros(missing.size), (steepest != 0) | ((floor < 0) & (ceiling > 0))
    while loose.any():
        wanted = missing - rows @ (np.where(loose, 0.0, change) @ rows)
        system = SaddlePoint(np.ones(rows.shape[1]), rows[loose])
        change[loose] = system.solve(np.zeros(rows.shape[1]), wanted[loose])[1]
        beyond = (change < floor) | (change > ceiling)
        if not beyond.any():
            break
        change, loose = np.clip(change, floor, ceiling), loose & ~beyond
    return change if change @ missing > 0 else steepest


def _best_share(start: Array, motion: Array, least: Array, most: Array, goal: float) -> float:
    """The share of a change in the multipliers at which the dual function is highest."""

    def slope(share: float) -> float:
        return goal - float(motion @ np.clip(start + share * motion, least, most))

    if slope(1.0) >= 0 or slope(0.0) <= 0:
        return float(slope(0.0) > 0)
    return brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-6, maxiter=200, disp=False)
