"""The search on one model: its generalised Cauchy point, and the inner SQP (Algorithm 3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Decrease, InnerIteration
from pyomo_tunable.sqp.accuracy.conditions import SAFETY, Accuracy, error_growth
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.search.line_search import NEGLIGIBLE_STEP, LineSearch, Move
from pyomo_tunable.sqp.termination.evidence import DIVERGING

EXTRA_BACKTRACKS = 3
# The inner iteration ends after this many steps that the region cut short or that gained nothing.
INNER_PATIENCE = 3
# It ends at once where the reach leaves less than this share of a step, and after a step that was
# cut short to a gain below that share of the decrease.
SMALLEST_SHARE, SMALLEST_GAIN = 0.01, 0.1


@dataclass(frozen=True)
class Candidate:
    """A point of the region, with its error, what that may be, and the iterates that led to it."""

    iterate: Iterate
    growth: Array
    error: float
    bound: float
    inner: tuple[InnerIteration, ...]


class Region:
    """Where the model at an outer iterate can be trusted to show a decrease in the merit.

    ``reach`` also limits the distance, for when the error bound has proved too hopeful.
    """

    cauchy: Move

    def __init__(
        self, search: LineSearch, stepper: Stepper, accuracy: Accuracy, reach: float
    ) -> None:
        self.search = search
        self.merit = search.merit
        self.center = search.origin
        self._stepper = stepper
        self._accuracy = accuracy
        self._reach = reach
        self._inputs = np.concatenate([block.inputs for block in self.center.model.problem.blocks])
        self._cauchy_error = self._cauchy_bound = 0.0
        self._provisional = False
        self._was_binding = False

    def decrease(self, point: Point) -> float:
        """psi_k(x_k) - psi_k(x), with the outer iteration's penalty."""
        return self.search.level - self.merit(point)

    @property
    def cauchy_decrease(self) -> float:
        """The decrease at the Cauchy point."""
        return self.decrease(self.cauchy.point)

    def distance(self, point: Point) -> float:
        """How far the blocks' inputs have moved, relative to their sizes."""
        return largest(self._relative(point.x - self.center.x))

    def has_room(self, armijo: Move) -> bool:
        """Whether the error at the iterate leaves room for any step, however short."""
        error = self._accuracy.error(self.center, self.merit, np.zeros(self.center.outputs.size))
        decrease = self.decrease(armijo.point)
        room = self._accuracy.bound(decrease, decrease) / 2 + self.search.round_off
        return error <= room

    def find_cauchy_point(self, armijo: Move) -> bool:
        """Takes ``armijo`` if it meets the error condition, else an extra backtrack that does."""
        move: Move | None = armijo
        for _ in range(EXTRA_BACKTRACKS + 1):
            if move is None:
                break
            self._set_cauchy(move)
            if self._cauchy_error <= self._cauchy_bound + self.search.round_off:
                return True
            move = self.search.backtrack(move.alpha / 2)
        return False

    def admit_cauchy_point(self, armijo: Move) -> bool:
        """Lowers the error's constant until it admits a point at which the bound is finite.

        The next model then has to show the decrease, which is all that the theorem needs.
        """
        move = self.search.backtrack(
            armijo.alpha, lambda point: bool(np.isfinite(error_growth(point)).all())
        )
        if move is None:
            return False
        self._set_cauchy(move)
        growth = error_growth(move.point)
        self._accuracy.calibrate(move.point, self.merit, growth, SAFETY * self._cauchy_bound)
        self._set_cauchy(move)
        self._provisional = True
        return True

    def minimize(self) -> Candidate:
        """Runs the SQP on the model from the Cauchy point, inside the region.

        The inner penalty may change. The result is the last iterate that is no worse than the
        Cauchy point under the outer one: the paper's penalty check.
        """
        stepper = self._stepper
        stepper.accept(self.search, self.cauchy)
        iterate = stepper.assess(self.cauchy.point)
        inner, setbacks = [], 0
        while True:
            point = iterate.point
            inner.append(InnerIteration(point.objective, iterate.violation, iterate.reported))
            if self.decrease(point) >= self.cauchy_decrease - self.search.round_off:
                growth = error_growth(point)
                error = self._accuracy.error(point, self.merit, growth)
                best = Candidate(iterate, growth, error, self._bound(point), tuple(inner))
            tired = len(inner) > stepper.settings.max_inner_iter or setbacks >= INNER_PATIENCE
            if (
                tired
                or self.distance(point) > DIVERGING
                or self._accuracy.is_solved(iterate, self.merit)
            ):
                return best
            search = stepper.direction(iterate)
            if search is None or (iterate.settled and search.step.length <= NEGLIGIBLE_STEP / 1e3):
                return best
            alpha = min(search.first_alpha, self._share_within_reach(search))
            if alpha < SMALLEST_SHARE * search.first_alpha:
                return best
            self._was_binding = alpha < search.first_alpha
            move = search.backtrack(alpha, self._contains)
            if move is None:
                return best
            stepper.accept(search, move)
            before, iterate = iterate, stepper.assess(move.point)
            gain = search.level - search.merit(move.point)
            helped = gain > search.round_off or iterate.distance < before.distance
            setbacks += self._was_binding or not helped
            if self._was_binding and gain < SMALLEST_GAIN * self.decrease(move.point):
                setbacks = INNER_PATIENCE

    def account(self, candidate: Candidate, found: Point) -> dict[str, Any]:
        """The history's record of the step to ``candidate``, where the next model has ``found``."""
        decrease = Decrease(
            merit=self.search.level,
            cauchy_merit=self.merit(self.cauchy.point),
            next_merit=self.merit(candidate.iterate.point),
            confirmed_merit=self.merit(found),
            slope=self.cauchy.slope,
            cauchy_error=self._cauchy_error,
            cauchy_bound=self._cauchy_bound,
            next_error=candidate.error,
            next_bound=candidate.bound,
            round_off=self.search.round_off,
            provisional=self._provisional,
        )
        return {"step_length": self.cauchy.alpha, "inner": candidate.inner, "decrease": decrease}

    def _relative(self, change: Array) -> Array:
        return (change / self.search.linear.sizes)[self._inputs]

    def _share_within_reach(self, search: LineSearch) -> float:
        """The multiple of an inner step that ends on the edge of the reach."""
        step = self._relative(search.step.direction)
        room = self._reach - np.sign(step) * self._relative(search.origin.x - self.center.x)
        return float(np.min(room[step != 0] / np.abs(step[step != 0]), initial=np.inf))

    def _set_cauchy(self, move: Move) -> None:
        self.cauchy = move
        self._cauchy_error = self._accuracy.error(move.point, self.merit, error_growth(move.point))
        self._cauchy_bound = self._bound(move.point)

    def _bound(self, point: Point) -> float:
        decrease = max(self.decrease(point), self.cauchy_decrease)
        return self._accuracy.bound(decrease, self.cauchy_decrease)

    def _contains(self, point: Point) -> bool:
        inside = self.distance(point) <= self._reach * (1 + 1e-9) and (
            self._accuracy.error(point, self.merit, error_growth(point))
            <= self._bound(point) + self.search.round_off
        )
        self._was_binding |= not inside
        return inside
