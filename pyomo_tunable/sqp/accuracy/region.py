"""Where a model can be trusted, and its generalised Cauchy point."""

from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.accuracy.conditions import (
    Accuracy,
    center_errors,
    error_growth,
    merit_error,
    per_output,
)
from pyomo_tunable.sqp.search.line_search import LineSearch, Move

# The paper allows further backtracks before a refinement.
EXTRA_BACKTRACKS = 3


@dataclass(frozen=True)
class CauchyPoint:
    """x_k^C, with the decrease in the model's merit there and the two sides of (cauchy-cond)."""

    move: Move
    decrease: float
    error: float
    bound: float
    provisional: bool = False


class Region:
    """The points at which the model at an outer iterate can be trusted to show a decrease.

    ``reach`` also limits the distance, after a step that failed or was rejected.
    """

    def __init__(self, search: LineSearch, accuracy: Accuracy, reach: float) -> None:
        self.search = search
        self.merit = search.merit
        self.center = search.origin
        self.accuracy = accuracy
        self.reach = reach

    def decrease(self, point: Point) -> float:
        """psi_k(x_k) - psi_k(x), with the outer iteration's penalty."""
        return self.search.level - self.merit(point)

    def error(self, point: Point) -> float:
        """e_k(x) ** omega."""
        return self.accuracy.error(point, self.merit, error_growth(point))

    def bound(self, point: Point, cauchy: CauchyPoint) -> float:
        """What that may be."""
        return self.accuracy.bound(cauchy.decrease, self.decrease(point) - cauchy.decrease)

    def contains(self, point: Point, cauchy: CauchyPoint) -> bool:
        """(nexact-subprob-extra), within the reach."""
        return self.distance(point) <= self.reach * (1 + 1e-9) and (
            self.error(point) <= self.bound(point, cauchy) + self.search.round_off
        )

    def doubt(self, found: Point) -> float:
        """What the decrease to ``found``, the center of another model, may be off by.

        Jitter that has grown on the way is no excuse, since it grows with the outputs.
        """
        before, after = (per_output(at, lambda s: s.jitter) for at in (self.center, found))
        ends = (self.center, before), (found, np.minimum(before, after))
        errors = (merit_error(at, self.merit, center_errors(at) + jitter) for at, jitter in ends)
        return self.search.round_off + sum(errors)

    def distance(self, point: Point) -> float:
        """How far the blocks' inputs have moved, relative to their sizes."""
        return largest(self._relative(point.x - self.center.x))

    def share_within_reach(self, search: LineSearch) -> float:
        """The multiple of a search's step that ends on the edge of the reach."""
        step = self._relative(search.step.direction)
        room = self.reach - np.sign(step) * self._relative(search.origin.x - self.center.x)
        return float(np.min(room[step != 0] / np.abs(step[step != 0]), initial=np.inf))

    def has_room(self, armijo: Move) -> bool:
        """Whether the error at the iterate leaves room for any step, however short."""
        error = self.accuracy.error(self.center, self.merit, np.zeros(self.center.outputs.size))
        return error <= self.accuracy.bound(self.decrease(armijo.point)) / 2 + self.search.round_off

    def rated(self, move: Move) -> CauchyPoint:
        """``move`` as a Cauchy point, whether or not it meets the condition."""
        decrease = self.decrease(move.point)
        return CauchyPoint(move, decrease, self.error(move.point), self.accuracy.bound(decrease))

    def cauchy_point(self, armijo: Move) -> CauchyPoint | None:
        """``armijo`` if it meets (cauchy-cond), else an extra backtrack that does."""
        move: Move | None = armijo
        for backtracks in range(EXTRA_BACKTRACKS + 1):
            if move is not None and backtracks:
                move = self.search.backtrack(move.alpha / 2)
            if move is None:
                break
            cauchy = self.rated(move)
            if cauchy.error <= cauchy.bound + self.search.round_off:
                return cauchy
        return None

    def _relative(self, change: Array) -> Array:
        inputs = np.concatenate([block.inputs for block in self.center.model.problem.blocks])
        return (change / self.search.linear.sizes)[inputs]
