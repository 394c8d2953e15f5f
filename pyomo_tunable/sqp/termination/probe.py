"""Tests the directions about which the points with known gradients have shown nothing.

A small gradient is evidence of a minimum only where it has been seen to fall. A variable whose
slope never changed may be far larger than its size says, or on a ridge, and a long step that ends
at a zero gradient may have landed on a saddle.
"""

import numpy as np

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.step.convexify import negative_curvature
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination.findings import Findings
from pyomo_tunable.sqp.termination.trials import NEARBY, Surroundings, inwards

# A slope has fallen if it is below this share of its terms, or of its change over a NEAR step.
FALLEN, NEAR = 1e-2, 0.1
# A direction counts as explored if it has this share in the steps to the witnesses.
EXPLORED = 1e-6
# A probe that changes a slope by less than this share of it is lengthened by that factor.
UNCHANGED_SLOPE, LENGTHENING_OF_PROBE = 1e-3, 1e3
MAX_PROBE_RUNS = 6


class Probe:
    """The test of one iterate, in the variables whose slopes are ``given``.

    It runs on the iterate's own model. What is lower there has to be lower on the true functions.
    """

    def __init__(
        self, stepper: Stepper, around: Surroundings, given: Mask, findings: Findings
    ) -> None:
        self._stepper, self._around, self._findings = stepper, around, findings
        self._movable = given & around.held.free
        self._doubtful = np.zeros(given.size, dtype=bool)
        self._slopes = around.slopes(around.point)

    def run(self) -> None:
        """Looks along whatever the earlier points leave open."""
        around, iterate = self._around, self._around.iterate
        if not self._movable.any():
            return
        witnesses = [point for point in self._stepper.trail if self._is_witness(point)]
        self._doubtful = doubtful = self._never_fell() | self._unbracketed(witnesses) & (
            not iterate.converged
        )
        step = inwards(iterate, np.where(self._slopes > 0, -1.0, 1.0)) * self._movable
        step *= np.minimum(
            iterate.linear.sizes / around.sizes, NEARBY / np.maximum(np.abs(step), 1e-300)
        )
        unexplored = self._unexplored(step, witnesses)
        witnesses += self._descend(np.where(doubtful, step, unexplored))
        if unexplored.any() and not self._findings.better and not around.along(unexplored).any():
            self._descend(-unexplored)
        is_steep = np.abs(self._slopes) > iterate.tolerance * self._bends(witnesses).max()
        self._findings.is_bracketed = not (is_steep & self._movable).any()

    def _is_witness(self, point: Point) -> bool:
        """Whether the Lagrangian is convex up to a near point, or a parabola up to a far one."""
        around = self._around
        step = (point.x - around.point.x) / around.sizes
        here, there = float(self._slopes @ step), float(around.slopes(point) @ step)
        excess, bend = around.rise(point) - (here + there) / 2, there - here
        if largest(step) <= NEAR:
            is_biased = point.model is not around.point.model  # its values are another model's
            return bool(step.any()) and (is_biased or abs(excess) <= bend / 2 + around.slight(0.0))
        return abs(excess) < bend / 10

    def _never_fell(self) -> Mask:
        around, point = self._around, self._around.point
        seen = np.abs(around.duals[point.x.size :]) @ abs(point.derivatives.jacobian)
        seen = np.maximum(seen, around.iterate.scales.slopes) * around.sizes
        for earlier in self._stepper.trail:
            seen = np.maximum(seen, np.abs(around.slopes(earlier)))
        is_flat = (
            seen == 0
        ) & point.model.is_small  # then it is unexplored, or held by constraints
        return self._movable & (np.abs(self._slopes) >= FALLEN * seen) & ~is_flat

    def _unbracketed(self, witnesses: list[Point]) -> Mask:
        """The variables whose slope matters, and is not far below what it changes by nearby."""
        around, point = self._around, self._around.point
        terms = np.abs(around.duals[point.x.size :]) @ abs(point.derivatives.jacobian)
        seen = np.maximum(terms * around.sizes, NEAR * self._bends(witnesses))
        matters = np.abs(self._slopes) * NEARBY > around.slight()
        return self._movable & matters & (np.abs(self._slopes) >= FALLEN * seen)

    def _bends(self, witnesses: list[Point]) -> Array:
        """The most that each slope changes per size, on the way to a witness."""
        around, bends = self._around, np.zeros(self._slopes.size)
        for witness in witnesses:
            distance = max(largest((witness.x - around.point.x) / around.sizes), NEARBY**2)
            bends = np.maximum(bends, np.abs(around.slopes(witness) - self._slopes) / distance)
        return bends

    def _unexplored(self, step: Array, witnesses: list[Point]) -> Array:
        """The part of ``step`` that no witness has gone, or a way down that the Hessian shows."""
        around, model = self._around, self._around.point.model
        if not model.is_small:
            return 0 * step
        projector = Projector(around.held)
        rest = projector.project(step)
        if witnesses:
            ways = np.array([(point.x - around.point.x) / around.sizes for point in witnesses])
            ways = np.array([projector.project(way / largest(way)) for way in ways])
            _, shares, basis = np.linalg.svd(ways, full_matrices=False)
            basis = basis[shares > EXPLORED]
            rest -= rest @ basis.T @ basis
        if largest(rest) <= 1e-3 * NEARBY:
            return 0 * step
        if all(source.has_hessian for source in model.sources):
            hessian, is_exact = self._stepper.hessian(around.iterate, as_matrix=True)
            stretch = around.sizes / around.iterate.linear.sizes
            if is_exact and model.sources or is_exact and hessian.any():
                down = negative_curvature(hessian * np.outer(stretch, stretch), around.held)
                if down is not None:
                    return NEAR * down / largest(down) * (1 if down @ step >= 0 else -1)
                if model.sources and self._stepper.trail:
                    return 0 * step
        return NEARBY * rest / largest(rest)

    def _descend(self, step: Array) -> list[Point]:
        """Runs along ``step``, and then along those of its entries that still lead downhill."""
        around, stepper, projector = self._around, self._stepper, Projector(self._around.held)
        point, slopes, trials = around.point, projector.project(self._slopes), list[Point]()
        while len(trials) < MAX_PROBE_RUNS and (taken := around.along(step)).any():
            try:
                trial = point.model.differentiated_at(around.place(taken))
            except EvaluationError:
                break
            trials.append(trial)
            stepper.scaling.notice(trial)
            stepper.learn(point, trial)
            self._note_idle(trial, taken)
            there = projector.project(around.slopes(trial))
            onward = (there * taken < 0) & (step != 0)
            flat = onward & (np.abs(there - slopes) < UNCHANGED_SLOPE * np.abs(slopes))
            flat &= np.abs(taken) > np.abs(step) / 10
            is_lower = around.rise(trial) < -around.slight(largest(taken))
            if (
                flat.any()
                and len(trials) < MAX_PROBE_RUNS
                and not (is_lower and largest(taken) < 1)
            ):
                step = step * np.where(flat, LENGTHENING_OF_PROBE, 0.0)
            elif is_lower:
                self._findings.better = around.better(trial)
                break
            elif (step * ~onward).any() and (
                (onward & self._doubtful).any() or (there * taken)[onward].sum() < -around.slight()
            ):
                step = step * onward
            else:
                break
        return trials

    def _note_idle(self, trial: Point, taken: Array) -> None:
        """Notes the inputs that were moved, and have no slope in anything at either end."""
        size = taken.size
        effects = sum(
            abs(end.derivatives.chain[size:]).sum(axis=0)
            + abs(end.derivatives.jacobian).sum(axis=0)
            + np.abs(end.derivatives.gradient)
            for end in (self._around.point, trial)
        )
        self._findings.idle |= set(np.flatnonzero((effects == 0) & (taken != 0)).tolist())
