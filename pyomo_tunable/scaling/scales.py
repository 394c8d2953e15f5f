"""The sizes of a problem's quantities, revised at every iterate."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array, Mask, excess, largest
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling.equilibration import (
    equilibrate,
    implied_sizes,
    largest_terms,
    reciprocal,
)
from pyomo_tunable.scaling.fields import Quantities
from pyomo_tunable.scaling.first_round import run_first_round
from pyomo_tunable.scaling.probing import probed_sizes
from pyomo_tunable.scaling.start import guessed_sizes, stated_sizes, widths

# A variable's size is at least this share of the move at which it dominates a row.
DOMINANT_SHARE = 0.03
# One that starts at zero gets 1, as far as that lies between these shares; a field gets the larger.
# The lower is small since each of many controls would otherwise have to remove the whole objective.
ZERO_SHARES = (0.003, 0.3)
# A variable whose bounds keep it from zero is at most this many times its value. Without that,
# such problems of Hock and Schittkowski take 5% more runs.
MOST_ABOVE_VALUE = 2.0
# A slope may be near zero by chance, so it enlarges a variable no more than this; a constraint's
# may also take it to its guessed size. Without a limit, CUTEst's ORTHREGD takes thrice the runs.
MOST_ENLARGEMENT = 100.0
# A slope that implies more than this multiple of the guessed size is the round-off of a zero.
IMPLAUSIBLE = 1e13


@dataclass(frozen=True)
class Scales:
    """Sizes at one point, in the problem's units.

    Attributes:
        variables: Each variable's size.
        objective: The most that the objective has been seen to change over one variable's size.
        steepest_rows: The same for each constraint.
        constraints: Each constraint's size: its largest term or violation so far.
        outputs: The same for each block output; its magnitude if it has not changed.
        slopes: For each variable, the objective's steepest slope so far.
    """

    variables: Array
    objective: float
    steepest_rows: Array
    constraints: Array
    outputs: Array
    slopes: Array


class Scaling:
    """The one rule for sizes.

    A row, which is the objective or a constraint, is as large as it has been seen to change over
    one variable's size. A variable is as large as it was stated to be, or is now, but at least so
    large that it matters in some row, and at most as wide as its bounds. A scaling factor, the
    start and a probe each state a size.

    Changing a quantity's unit changes its size alike, and so changes no iterate. The exception is
    a variable that starts at zero: derivatives give its size only to within two powers of ten.
    """

    def __init__(self, problem: Problem, boxes: Sequence[BlackBox], start: Array) -> None:
        self._problem = problem
        self._boxes = boxes
        self._quantities = quantities = Quantities(problem)
        self._movable = problem.lower < problem.upper
        self._widths = quantities.largest(widths(problem))
        self._guessed = quantities.largest(guessed_sizes(problem))
        self.forget(start)

    def forget(self, start: Array) -> None:
        """Drops all that was learned, and begins anew from ``start``. A zero there has no size."""
        problem, boxes, quantities = self._problem, self._boxes, self._quantities
        self._stated = quantities.largest(stated_sizes(problem, start))
        one_signed = (problem.lower > 0) | (problem.upper < 0)
        if problem.variable_scale is not None:
            one_signed &= np.isnan(problem.variable_scale)
        self._is_relative = quantities.largest((~one_signed).astype(float)) == 0
        self._rows = np.zeros(1 + problem.constraint_lower.size)
        self._outputs = np.zeros(sum(box.shape[0] for box in boxes))
        self._slopes = np.zeros(start.size)
        self._steepest, self._steepest_rows = 0.0, np.zeros(problem.constraint_lower.size)
        self._by_constraints = np.full(quantities.count, np.inf)
        self._gradient = np.zeros(quantities.count)
        self._publish(np.where(self._stated > 0, self._stated, self._guessed))

    def probe(
        self, x: Array, boxes: Sequence[BlackBox], thoroughly: Collection[BlackBox | None] = ()
    ) -> None:
        """Simulates to size the inputs of blocks without a Jacobian: the unknown ones, or all."""
        boxes = [b for b in boxes if b.block.value is not None and b.block.jacobian is None]
        run_first_round(boxes, x, thoroughly)
        for box in boxes:
            self._probe(box, x, box in thoroughly)

    def _probe(self, box: BlackBox, x: Array, every_input: bool) -> None:
        inputs, quantities = box.block.inputs, self._quantities
        stated = quantities.spread(self._stated)[inputs] > 0
        wanted = self._movable[inputs] & (every_input | ~stated)
        if box.block.metric is not None:
            wanted &= box.block.metric == 0
        if wanted.any():
            found = np.zeros(x.size)
            sizes = probed_sizes(box, x[inputs], self.sizes[inputs], wanted, stated)
            found[inputs] = sizes * wanted
            self._stated = np.maximum(self._stated, quantities.largest(found))
            self._publish(np.where(self._stated > 0, self._stated, self._guessed))

    def revise(self, point: Point) -> Scales:
        """The scales at ``point``, with what its derivatives reveal."""
        quantities, derivatives = self._quantities, point.derivatives
        gradient = np.abs(derivatives.gradient) * self._movable
        jacobian = abs(derivatives.jacobian) * self._movable
        self._publish(
            self._sizes_at(point, quantities.summed(gradient), quantities.summed(jacobian))
        )
        self.notice(point)
        self._steepest_rows = np.maximum(self._steepest_rows, largest_terms(jacobian, self.sizes))
        if self._outputs.size:
            self._outputs = np.maximum(self._outputs, self._output_terms(point))
        outputs = np.where(self._outputs > 0, self._outputs, np.abs(point.outputs))
        return Scales(
            self.sizes, self._steepest, self._steepest_rows, self._rows[1:], outputs, self._slopes
        )

    def output_sizes(self, rows: slice) -> Array:
        """What is known so far of these outputs' sizes."""
        return self._outputs[rows]

    def notice(self, point: Point) -> None:
        """Takes in the objective's slopes at a point, which need be no iterate."""
        quantities, gradient = self._quantities, np.abs(point.derivatives.gradient) * self._movable
        steepness = quantities.largest(gradient * quantities.weights)
        self._slopes = np.maximum(self._slopes, quantities.spread(steepness) / quantities.weights)
        self._steepest = max(self._steepest, largest(gradient * self.sizes))

    def restate(self, which: Mask, sizes: Array) -> None:
        """Enlarges the sizes of some variables, on evidence that they were too small."""
        quantities = self._quantities
        new = np.minimum(quantities.largest(which * sizes / quantities.weights), self._widths)
        self._stated = np.where(new > 0, new, self._stated)
        self._is_relative &= ~(new > self._sizes)
        self._publish(np.where(new > 0, new, self._sizes))

    def _sizes_at(self, point: Point, gradient: Array, jacobian: Any) -> Array:
        """The quantities' sizes, given the slopes' magnitudes. Revises the rows' sizes too."""
        reached = np.minimum(self._quantities.largest(np.abs(point.x)), self._widths)
        follows = np.where(self._is_relative, MOST_ABOVE_VALUE * reached, np.inf)
        own, is_first = np.clip(self._stated, reached, follows), not self._rows.any()
        dominant = self._dominant_moves(point, gradient, jacobian, own)
        is_known = dominant < IMPLAUSIBLE * np.maximum(self._guessed, own)
        most = np.maximum(
            MOST_ENLARGEMENT * own, self._guessed * (dominant == self._by_constraints)
        )
        least = np.minimum(DOMINANT_SHARE * np.where(is_known, dominant, 0.0), most)
        if (is_blank := self._stated == 0).any():
            least = np.where(is_blank, self._state_from_zero(dominant, is_known, is_first), least)
        sizes = np.maximum(own, np.minimum(least, self._widths))
        terms = np.append(largest(gradient * sizes), largest_terms(jacobian, sizes))
        self._rows = np.where(self._rows > 0, self._rows, terms)
        return sizes

    def _dominant_moves(self, point: Point, gradient: Array, jacobian: Any, own: Array) -> Array:
        """For each quantity, the least move so far that would change some row by its size."""
        problem = self._problem
        violations = excess(point.constraints, problem.constraint_lower, problem.constraint_upper)
        rows = equilibrate(jacobian, own, np.maximum(self._rows[1:], violations), self._widths)
        self._by_constraints = np.minimum(self._by_constraints, implied_sizes(jacobian, rows))
        variation = max(self._rows[0], largest(gradient * own))
        self._rows, self._gradient = (
            np.append(variation, rows),
            np.maximum(self._gradient, gradient),
        )
        # The objective's value may be mostly a constant, so it counts only for want of all else,
        # and for a field that starts at zero, which can leave the other variables without effect.
        needs_value = np.isinf(self._by_constraints) & (variation == 0)
        needs_value |= self._quantities.is_field & (self._stated == 0)
        changes = np.maximum(variation, abs(point.objective) * needs_value)
        by_objective = reciprocal(self._gradient * reciprocal(changes, 0.0), np.inf)
        return np.minimum(by_objective, self._by_constraints)

    def _state_from_zero(self, dominant: Array, is_known: Mask, is_first: bool) -> Array:
        """The sizes for quantities that start at zero. The first slope of each states its size.

        Later ones would judge it by its own small value, and a late slope is often round-off.
        """
        usual = np.where(self._quantities.is_field, np.inf, 1.0)
        most = np.inf if is_first else MOST_ENLARGEMENT * self._guessed
        sizes = np.minimum(np.clip(usual, *np.outer(ZERO_SHARES, dominant)), most)
        stated = np.minimum(np.minimum(sizes, usual), self._widths)
        self._stated = np.where((self._stated == 0) & is_known, stated, self._stated)
        return np.where(is_known, sizes, self._guessed)

    def _output_terms(self, point: Point) -> Array:
        by_variable = abs(point.derivatives.chain[point.x.size :]) * self._movable
        return largest_terms(self._quantities.summed(by_variable), self._sizes)

    def _publish(self, sizes: Array) -> None:
        self._sizes = sizes
        self.sizes = self._quantities.spread(sizes) * self._quantities.weights
        for box in self._boxes:
            box.resize(self.sizes[box.block.inputs])
