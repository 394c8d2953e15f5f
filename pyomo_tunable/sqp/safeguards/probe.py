"""Tests the directions about which the iterates have shown nothing.

A small gradient is evidence of a minimum only where it has been seen to fall, step by step. A
variable whose slope never changed may be far larger than its size says, or on a ridge. A long step
that ends at a zero gradient may have landed on a maximum.
"""

import numpy as np

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination import trials
from pyomo_tunable.sqp.termination.evidence import SHORT_STEP, objective_resolution
from pyomo_tunable.sqp.termination.precision import differenced

# A slope has fallen if it is below this share of the terms in it, or of what it once was.
FALLEN = 1e-2
# A probe that changes a slope by less than this share of it is lengthened by that factor.
UNCHANGED, STRIDE = 1e-3, 1e3
MAX_TRIALS, MAX_PROBES = 6, 5


class Probe:
    """Evaluates a point nearby, and goes on from there if it is lower."""

    def __init__(self) -> None:
        self._probed_at: list[bytes] = []

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        point = iterate.point
        if (
            not iterate.feasible
            or point.x.tobytes() in self._probed_at
            or len(self._probed_at) >= MAX_PROBES
        ):
            return None
        held, slopes = trials.firmly_held(iterate), trials.lagrangian_slopes(iterate, point)
        terms = np.abs(iterate.multipliers) @ abs(point.derivatives.jacobian)
        terms = np.maximum(terms, stepper.strongest_pulls)
        doubtful = np.abs(slopes) >= FALLEN * np.maximum(terms, iterate.scales.slopes)
        signs = np.where(slopes > 0, -1.0, 1.0)
        if (landing := self._suspect_landing(stepper, iterate)) is not None:
            doubtful, signs = doubtful | (landing != 0), np.where(landing, np.sign(landing), signs)
        if not (doubtful & held.free).any():
            return None
        self._probed_at.append(point.x.tobytes())
        lower = self._descend(
            stepper, iterate, held, trials.inwards(iterate, signs) * (doubtful & held.free)
        )
        # What the probe taught of the objective's size and curvature may settle the matter.
        return lower or (None if iterate.settled else point)

    def _suspect_landing(self, stepper: Stepper, iterate: Iterate) -> Array | None:
        """The last step, if it was long and the function along it was no upward parabola."""
        if stepper.latest_move is None:
            return None
        old, new = stepper.latest_move
        step = new.x - old.x
        if (
            not np.array_equal(new.x, iterate.point.x)
            or largest(step / iterate.linear.sizes) < 10 * SHORT_STEP
        ):
            return None
        first, last = (float(trials.lagrangian_slopes(iterate, end) @ step) for end in (old, new))
        fall = trials.lagrangian(iterate, old) - trials.lagrangian(iterate, new)
        # Six times this is the curvature at the end of the cubic through both values and slopes.
        return step if fall + (first + 2 * last) / 3 < (last - first) / 12 else None

    def _descend(
        self, stepper: Stepper, iterate: Iterate, held: ActiveSet, step: Array
    ) -> Point | None:
        point, sizes, projector = iterate.point, iterate.linear.sizes, Projector(held)
        slopes = projector.project(trials.lagrangian_slopes(iterate, point) * sizes)
        slight = max(objective_resolution(iterate), FALLEN * iterate.passing_gradient)
        level = trials.lagrangian(iterate, point) - slight
        for _ in range(MAX_TRIALS):
            taken = _within_rows(iterate, held, projector.project(step))
            if (
                largest(taken) < SHORT_STEP * largest(step)
                or (trial := trials.tried(iterate, taken)) is None
            ):
                return None
            stepper.scaling.notice(trial)
            stepper.learn(point, trial)
            there = projector.project(trials.lagrangian_slopes(iterate, trial) * sizes)
            onward: Mask = (there * taken < 0) & (step != 0)
            flat = onward & (np.abs(there - slopes) < UNCHANGED * np.abs(slopes))
            # Where the value hardly changes, the slopes of finite differences are round-off.
            if (
                differenced(point)
                and level <= trials.lagrangian(iterate, trial) <= level + 2 * slight
            ):
                flat = step != 0
            flat &= np.abs(taken) > np.abs(step) / 10
            if flat.any():
                step = step * np.where(flat, STRIDE, 0.0)
            elif trials.lagrangian(iterate, trial) < level:
                stepper.scaling.restate(np.abs(taken) > 1, np.abs(taken) * sizes)
                # Finite differences need the new sizes.
                return trials.tried(iterate, taken) if differenced(point) else trial
            elif onward.any() and (step * ~onward).any():
                step = step * onward
            else:
                return None
        return trial if trial and trials.lagrangian(iterate, trial) < level else None


def _within_rows(iterate: Iterate, held: ActiveSet, step: Array) -> Array:
    """``step``, shortened to where a row that is not held would be violated."""
    linear, change = iterate.linear, iterate.linear.rows(step)
    room = np.where(change > 0, np.maximum(linear.upper, 0), np.minimum(linear.lower, 0))
    moving = ~held.held & (np.abs(change) > 1e-9 * largest(step))
    return step * np.min(room[moving] / change[moving], initial=1.0)
