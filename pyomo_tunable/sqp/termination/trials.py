"""The surroundings of a point that awaits its verdict, and the runs made there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.evaluation.side_by_side import run_side_by_side
from pyomo_tunable.scaling.equilibration import reciprocal
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import STALE, constraint_noise, local_sizes, measure, violations
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination.evidence import ROUND_OFF, objective_resolution

NEARBY, NEIGHBOURHOOD = 1e-2, 0.3
# A scaled multiplier below this does not hold its row on the bound.
WEAK_MULTIPLIER = 1e-6
# A row blocks a step if it leaves less than this share of it.
BLOCKED = 0.1
# Runs that may be spent on blocking rows, and on bringing a lower point back to the constraints.
MAX_CORRECTIONS = 3


def tried(iterate: Iterate, step: Array) -> Point | None:
    """The point at a scaled ``step`` from the iterate; ``None`` if it fails."""
    model, x = iterate.point.model, iterate.point.x
    try:
        return model.differentiated_at(model.rejoin(x, x + step * iterate.linear.sizes))
    except EvaluationError:
        return None


def inwards(iterate: Iterate, signs: Array | float = 1.0) -> Array:
    """A short scaled step in no special direction. It has ``signs`` where the bounds leave room."""
    linear = iterate.linear
    lower, upper = linear.lower[: linear.size], linear.upper[: linear.size]
    step = signs * NEARBY * np.random.default_rng(0).uniform(0.5, 1, linear.size)
    return np.clip(np.where((lower <= step) & (step <= upper), step, -step), lower, upper)


def true_model(model: Model) -> Model:
    """``model`` with the true functions in place of every source that has them."""
    if len(model.boxes) == len(model.sources):
        return model
    return Model(model.problem, [s.box if s.box.block.value else s for s in model.sources])


def evaluated(model: Model, points: Sequence[Array]) -> list[Point | None]:
    """The model at each point, run side by side; ``None`` where it fails."""

    def at(x: Array) -> Point | None:
        try:
            return model.at(x)
        except EvaluationError:
            return None

    run_side_by_side([(box, x[box.block.inputs]) for x in points for box in model.boxes], "value")
    return [at(x) for x in points]


class Surroundings:
    """An iterate, seen in sizes that are found at the iterate itself.

    Steps are in those sizes. They are judged by the Lagrangian, which allows for the curvature of
    the constraints that they run along.

    Attributes:
        held: The equalities, and the rows whose multipliers hold them.
        hessian: The Lagrangian's, as the search expects it; ``None`` for a large model.
        variation: About how much the objective changes over one size.
    """

    def __init__(self, stepper: Stepper, iterate: Iterate) -> None:
        self.iterate, self.point = iterate, iterate.point
        self.truth = true_model(self.point.model)
        self.sizes = local_sizes(self.truth.problem, self.point.x, iterate.linear.sizes)
        self.linear = linear = iterate.linear
        if not np.array_equal(self.sizes, linear.sizes):
            self.linear = linear = stepper.linearize(self.point, self.sizes)
        self.duals = iterate.duals * (np.abs(linear.scale_duals(iterate.duals)) > WEAK_MULTIPLIER)
        self.held = ActiveSet(linear, self.duals)
        self.resolution = objective_resolution(iterate)
        self.hessian: Array | None = None
        if self.point.model.is_small and (hessian := stepper.latest_hessian) is not None:
            self.hessian = hessian * np.outer(self.sizes, self.sizes)
        self.variation = 0.0
        self.notice(max(linear.gradient_norm, abs(self.point.objective)))
        bends = sorted(
            (distance, 2 * max(self.rise(earlier) - self.resolution, 0.0) / distance**2)
            for earlier in stepper.trail
            if NEARBY
            <= (distance := largest((earlier.x - self.point.x) / self.sizes))
            <= NEIGHBOURHOOD
        )
        if bends:  # an exponential is far more curved further out than here
            self.notice(min(max(bend for _, bend in bends), bends[0][1] * STALE))

    def notice(self, change: float) -> None:
        """Takes in that the objective changes by this much over one size."""
        self.variation = max(self.variation, min(change, self.iterate.scales.objective or np.inf))

    def has_vanished(self) -> bool:
        """Whether the objective is nothing beside its variation, as at a degenerate zero."""
        return self.iterate.settled and abs(self.point.objective) <= ROUND_OFF * self.variation

    def is_flattered(self, settings: Settings) -> bool:
        """Whether only sizes from far away have made the iterate's residuals look small."""
        iterate = self.iterate
        if self.linear is iterate.linear or not iterate.feasible or self.has_vanished():
            return False
        scales = replace(iterate.scales, variables=self.sizes, objective=self.variation)
        local = measure(self.point, iterate.duals, scales, settings)
        return local.stationarity > STALE * max(iterate.tolerance, iterate.stationarity)

    def slight(self, length: float = NEARBY) -> float:
        """A change in the objective, over a step of this length, that refutes nothing."""
        tolerated = self.iterate.tolerance * self.variation * min(max(length, NEARBY), 1.0)
        return max(self.resolution, tolerated)

    def rise(self, point: Point, duals: Array | None = None) -> float:
        """How much higher the Lagrangian is at ``point``."""
        multipliers = (self.duals if duals is None else duals)[point.x.size :]
        change = point.constraints - self.point.constraints
        return point.objective - self.point.objective - float(multipliers @ change)

    def slopes(self, point: Point) -> Array:
        """The Lagrangian's gradient at ``point``, times the sizes."""
        pull = self.duals[point.x.size :] @ point.derivatives.jacobian
        return (point.derivatives.gradient - pull) * self.sizes

    def along(self, step: Array) -> Array:
        """What is left of ``step`` along the held rows, and within all others."""
        linear, duals, held = self.linear, self.duals.copy(), self.held
        if largest(step) > 1:  # one variable's bound need not hold back the others' long way
            step = np.clip(step, linear.lower[: linear.size], linear.upper[: linear.size])
        for _ in range(MAX_CORRECTIONS):
            taken = Projector(held).project(step)
            change = linear.rows(taken)
            room = np.where(change > 0, np.maximum(linear.upper, 0), np.minimum(linear.lower, 0))
            is_moving = ~held.held & (np.abs(change) > 1e-9 * largest(step))
            shares = np.divide(room, change, out=np.ones(room.size), where=is_moving)
            blocks = (shares < BLOCKED) & (np.abs(room) < BLOCKED * NEARBY)
            if not blocks.any():
                break
            duals[blocks] = -np.sign(change[blocks])
            held = ActiveSet(linear, duals)
        taken = taken * shares.min(initial=1.0)
        return taken * (largest(taken) > BLOCKED * min(largest(step), NEARBY))

    def place(self, step: Array) -> Array:
        """The variables after a step."""
        return self.truth.rejoin(self.point.x, self.point.x + step * self.sizes)

    def run(self, steps: Sequence[Array]) -> list[Point | None]:
        """The true functions after each step; ``None`` for one that fails or is zero."""
        found = iter(evaluated(self.truth, [self.place(step) for step in steps if step.any()]))
        return [next(found) if step.any() else None for step in steps]

    def better(self, lower: Point) -> Point | None:
        """A true point that beats the iterate, made from one where the Lagrangian is lower."""
        linear, size, point = self.linear, self.linear.size, self.point
        prices = np.maximum(
            2 * np.abs(self.duals[size:]), self.variation * reciprocal(linear.row_norms, 0.0)
        )
        excused = np.maximum(violations(point), self.iterate.wanted_violations)
        excused += constraint_noise(point)
        step = first = (lower.x - point.x) / self.sizes
        slight, last = self.slight(largest(step)), np.inf
        for _ in range(1 + MAX_CORRECTIONS):
            if (found := self.run([step])[0]) is None:
                break
            charge = float(prices @ np.maximum(violations(found) - excused, 0.0))
            if found.objective + charge < point.objective - slight:
                return found
            if not charge or charge > last / 2 or self.rise(found) >= -slight:
                break
            # Back to the held rows, and to those that the step has crossed.
            rows = np.append(found.x - point.x, found.constraints - point.constraints)
            rows *= linear.row_scale
            crossed = np.clip(rows, np.minimum(linear.lower, 0), np.maximum(linear.upper, 0)) - rows
            active = ActiveSet(linear, np.where(self.held.held, self.duals, crossed))
            targets = np.where(self.held.held, linear.rows(first) - rows, crossed)
            step, last = step + Projector(active).least_norm(targets * active.held), charge
        return None
