"""Keeps the tangents of a limit's other pieces, where it is the largest of several or is clipped.

The slope at the iterate shows one piece, so each step would cross another. These are the cutting
planes of a bundle method, used only where a slope has jumped.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.cuts import Cuts
from pyomo_tunable.sqp.step.subproblem import Linearization

# A slope has jumped if it changes by this multiple of itself per size. A value that leaves the
# tangent by the second multiple is worth the Jacobian that would tell.
JUMP, SUSPECT_BEND = 10.0, 3.0
# A piece may bend away from its tangent by this share of its slope per size.
RETREAT = 0.1
KEPT_TRIALS = 20


class Pieces:
    """For small models whose blocks all have a ``jacobian``."""

    def __init__(self) -> None:
        self._trials: deque[Point] = deque(maxlen=KEPT_TRIALS)

    def __call__(
        self, linear: Linearization, trail: Sequence[Point], rejected: Point | None
    ) -> Cuts | None:
        """The planes from earlier iterates and from trials, of which one was just ``rejected``."""
        point, model = linear.point, linear.point.model
        if not (model.is_small and model.boxes and all(b.block.jacobian for b in model.boxes)):
            return None
        if rejected is not None and _may_have_crossed(linear, rejected):
            with suppress(EvaluationError):
                rejected.require_derivatives()
                self._trials.append(rejected)
        lower, upper = model.problem.constraint_lower, model.problem.constraint_upper
        sides = 1.0 * np.isfinite(upper) - np.isfinite(lower)
        rooms = sides * (
            np.where(sides > 0, upper, np.where(sides < 0, lower, 0)) - point.constraints
        )
        found: list[tuple[Array, float, int]] = []
        for distance, other in _nearest_first(linear, [*trail, *self._trials]):
            slopes = sides[:, None] * other.derivatives.jacobian
            lengths = _lengths(linear, slopes)
            jumps = _lengths(linear, slopes - sides[:, None] * point.derivatives.jacobian)
            has_jumped = jumps > JUMP * distance * np.maximum(lengths, linear.row_norms)
            for i in np.flatnonzero(has_jumped & (lengths > 0)).tolist():
                known = (_lengths(linear, slopes[i] - row) for row, _, j in found if j == i)
                if all(gap > JUMP * distance * lengths[i] for gap in known):
                    below = sides[i] * (point.constraints[i] - other.constraints[i])
                    below = abs(below - slopes[i] @ (point.x - other.x))
                    below = max(below, RETREAT * distance**2 * lengths[i])
                    found.append((slopes[i], rooms[i] + below, i))
        if not found:
            return None
        rows, limits, owners = map(np.array, zip(*found, strict=True))
        return Cuts(rows, limits, np.eye(sides.size)[owners] * sides)


def _may_have_crossed(linear: Linearization, trial: Point) -> bool:
    point, step = linear.point, trial.x - linear.point.x
    missed = np.abs(trial.constraints - point.constraints - point.derivatives.jacobian @ step)
    smooth = SUSPECT_BEND * largest(step / linear.sizes) ** 2 * linear.row_norms
    return bool(((missed > smooth) & (violations(trial) > 0)).any())


def _nearest_first(linear: Linearization, points: list[Point]) -> list[tuple[float, Point]]:
    """Those that are near enough for a jump to show, each with its distance."""
    pairs = ((largest((other.x - linear.point.x) / linear.sizes), other) for other in points)
    return sorted((pair for pair in pairs if JUMP * pair[0] < 2), key=lambda pair: pair[0])


def _lengths(linear: Linearization, slopes: Array) -> Array:
    return np.linalg.norm(slopes * linear.sizes, axis=-1)
