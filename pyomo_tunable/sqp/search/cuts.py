"""The SQP step under further linear rows, which are no constraints of the problem."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.step.direction import Step
from pyomo_tunable.sqp.step.subproblem import Linearization

# The shares of the violation that the step has to mend, until the cuts leave it a way.
MENDED_SHARES = (1.0, 0.3, 0.03)


class Cuts(NamedTuple):
    """``rows @ step <= rooms``. ``shares`` passes their multipliers on to the constraints."""

    rows: Array
    rooms: Array
    shares: Array | None = None

    def forbid(self, step: Step) -> bool:
        """Whether ``step`` crosses one of them."""
        return bool((self.rows @ step.direction > self.rooms).any())


def cut_step(
    solve: Callable[[Linearization, Array], Step | None],
    linear: Linearization,
    duals: Array,
    cuts: Cuts,
) -> Step | None:
    """What ``solve`` gives within the cuts. ``duals`` are scaled."""
    rows, rooms = cuts.rows * linear.sizes * ~linear.is_equality[: linear.size], cuts.rooms
    norms = np.linalg.norm(rows, axis=1)
    scale, cut = 1 / np.where(norms > 0, norms, 1.0), copy.copy(linear)
    cut.jacobian = np.vstack([linear.jacobian, rows * scale[:, None]])
    cut.lower = np.append(linear.lower, np.full(rooms.size, -np.inf))
    cut.upper = np.append(linear.upper, rooms * scale)
    cut.is_equality = np.append(linear.is_equality, np.zeros(rooms.size, dtype=bool))
    cut.row_scale = np.append(linear.row_scale, scale)
    cut.row_norms = np.append(linear.row_norms, norms)

    def without_cuts(step: Step | None) -> Step | None:
        if step is None:
            return None
        resolve, own = step.resolve, step.duals[: duals.size].copy()
        if cuts.shares is not None:
            own[linear.size :] += step.duals[duals.size :] @ cuts.shares
        return dataclasses.replace(
            step,
            duals=own,
            resolve=resolve
            and (lambda change: without_cuts(resolve(np.append(change, 0 * rooms)))),
        )

    lower, upper = cut.lower, cut.upper
    for share in MENDED_SHARES:
        cut = copy.copy(cut)
        cut.lower = np.where((lower > 0) | cut.is_equality, share * lower, lower)
        cut.upper = np.where((upper < 0) | cut.is_equality, share * upper, upper)
        if (step := solve(cut, np.append(duals, 0 * rooms))) is not None:
            return without_cuts(step)
    return None


def up_to(step: Step, cuts: Cuts) -> Step:
    """The part of ``step`` within the cuts, for a violation that no step along them mends."""
    changes, rooms = cuts.rows @ step.direction, cuts.rooms
    share = float((rooms[changes > rooms] / changes[changes > rooms]).min())
    return Step(share * step.direction, step.duals, share * step.length)
