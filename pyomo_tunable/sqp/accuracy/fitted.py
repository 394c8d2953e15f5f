"""The models of a block without a Jacobian, fitted to the runs that it has made."""

from itertools import product
from typing import Any

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import EPSILON, Array, Mask
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Functions
from pyomo_tunable.interpolation import Fit, nearest_runs
from pyomo_tunable.interpolation.selection import SPANNED, uncovered
from pyomo_tunable.scaling.probing import FIRST_MOVE
from pyomo_tunable.sqp.accuracy.block_models import Tolerances
from pyomo_tunable.sqp.accuracy.clipped import Unclipped
from pyomo_tunable.sqp.accuracy.corrected import Corrected
from pyomo_tunable.sqp.accuracy.trend import Trend

# A run is left out if an output exceeds this multiple of what was seen, unless it is this near.
WILD, NEVER_WILD = 100.0, 1e-2
# So is the end of a step that exceeds by this factor all that its model let one expect.
SURPRISE = 5.0
# A fit this much steeper than its runs gets more, in the directions with less than that cover.
TOO_STEEP, POISED = 3.0, 0.3
# While there are few runs, a cheap simulator's slopes are taken to be off by about this multiple of
# what its curvatures are off by.
TREND_SLOPE_SPREAD = 2.0
# The multiples of the first move that are tried in a direction that no run has taken.
FIRST_MOVE_MULTIPLES = (1.0, -1.0, 0.3, -0.3, 0.1, -0.1, 0.01, -0.01)


class Interpolant(Corrected):
    """The true value at the center, plus a share of the trend's change, plus the fitted rest.

    The fit is made on first use, since a step that is rejected needs only the value.
    """

    is_estimate = True
    first_reach = 0.4

    def __init__(self, modeller: "Fitted", center: Array) -> None:
        box = modeller.box
        value = modeller.unclipped.values(center, center[None], box.value(center)[None])[0]
        super().__init__(box, center, value)
        self.free = box.lower < box.upper
        self.sizes = box.sizes[self.free]
        self._modeller, self._lower = modeller, modeller.lower
        self._fitted: tuple[Fit, Array] | None = None

    @property
    def fit(self) -> Fit:
        """The fit, in the free inputs divided by ``sizes``."""
        return self._made()[0]

    @property
    def shares(self) -> Array:
        return self._made()[1]

    @property
    def has_hessian(self) -> bool:
        return not self.shares.any()

    def _correction(self, x: Array) -> Array:
        return self.fit.polynomial.value(self.scaled(x))

    def _correction_jacobian(self, x: Array) -> Array:
        jacobian = np.zeros(self.box.shape)
        jacobian[:, self.free] = self.fit.polynomial.jacobian(self.scaled(x)) / self.sizes
        return jacobian

    def hessian(self, x: Array, weights: Array) -> Array:
        hessian, scaled = (
            np.zeros((x.size, x.size)),
            self.fit.polynomial.hessian(self.scaled(x), weights),
        )
        hessian[np.ix_(self.free, self.free)] = scaled / np.outer(self.sizes, self.sizes)
        return hessian

    def scaled(self, x: Array) -> Array:
        """The step to ``x``, or to each row of it, as the fit takes it."""
        return (x - self.center)[..., self.free] / self.sizes

    def at(self, steps: Array, is_confined: bool = True) -> Array:
        """The inputs at each of these scaled steps, within the bounds and linear constraints."""
        box, points = self.box, np.tile(self.center, (len(steps), 1))
        points[:, self.free] += steps * self.sizes
        if is_confined:
            points[:] = [box.domain.nearest(self.center, x, box.sizes) for x in points] or points
        return np.clip(points, box.lower, box.upper)

    @property
    def normals(self) -> Array:
        """An orthonormal basis, in rows, of the scaled steps that linear equations forbid."""
        rows = self.box.domain.equations
        if not rows.size:
            return np.zeros((0, self.sizes.size))
        rows = rows[:, self.free] * self.sizes
        rows = rows[rows.any(axis=1)]
        return np.asarray(linalg.orth(rows.T / np.linalg.norm(rows, axis=1))).T

    def _made(self) -> tuple[Fit, Array]:
        if self._fitted is None:
            self.trend = Trend.of(self._lower, self.center)
            self._fitted = self._modeller.fit(self)
        return self._fitted


class Fitted:
    """Makes such a block's models. With a ``lower`` source, only the difference is fitted.

    Their error does not grow with the step: the reach limits that, and a step into the unknown
    teaches the most.
    """

    def __init__(self, box: BlackBox) -> None:
        self.box = box
        self.lower: Functions | None = None
        self.lower_error = np.zeros(box.shape[0])
        self._variation: Array | None = None
        self._slopes = np.full(box.shape[0], np.inf)
        self.unclipped = Unclipped(box)
        self._left_out: set[bytes] = set()

    def build(self, x: Array, *_: Any) -> Interpolant:
        return Interpolant(self, x)

    def succeed(self, old: Interpolant, x: Array, growth: Array, wanted: Tolerances) -> Interpolant:
        new, distance = self.build(x), float(np.linalg.norm(old.scaled(x)))
        usual = (
            np.abs(old.center_value) + np.abs(old.value(x)) + _steepness(old.fit, old) * distance
        )
        if distance > FIRST_MOVE and (np.abs(new.center_value) > SURPRISE * usual)[usual > 0].any():
            self._left_out.add(x.tobytes())
        return new

    def renewed(self, old: Interpolant) -> Interpolant:
        return self.build(old.center)

    def fit(self, model: Interpolant) -> tuple[Fit, Array]:
        """The fit around a model's center, and each output's share of the trend.

        One that is far steeper than the runs and the last fit swings between runs that lie nearly
        in a plane. It is made again, with new runs around the center.
        """
        runs = self._runs(model)
        if runs[2].size and model.trend is None:
            runs = self._span(model, SPANNED)
        fit, shares, seen = self._fit(model, *runs)
        is_too_steep = _steepness(fit, model) > TOO_STEEP * np.maximum(seen, self._slopes)
        if model.trend is None and is_too_steep[seen > 0].any():
            fit, shares, seen = self._fit(model, *self._span(model, POISED))
        self._variation, self._slopes = np.maximum(fit.variation, seen), _steepness(fit, model)
        return fit, shares

    def _fit(
        self, model: Interpolant, points: Array, values: Array, missing: Array
    ) -> tuple[Fit, Array, Array]:
        """The fit, the shares, and each output's steepest slope between the runs."""
        box, value, trend = self.box, model.center_value, model.trend
        steps, changes = (
            model.scaled(points),
            self.unclipped.values(model.center, points, values) - value,
        )
        slopes = np.abs(changes / np.linalg.norm(steps, axis=1)[:, None]).max(axis=0, initial=0)
        shares, candidates = np.zeros((1, value.size)), changes[None]
        if trend is not None:
            shares, candidates = trend.candidates(points, changes, box.sizes)
            own = np.abs(trend.center_jacobian * box.sizes).max(axis=1)
            # Near the trend's own minimum, neither has a slope to tell how far they may differ.
            slopes = np.maximum(np.where(slopes > 0, slopes, own), self.lower_error)
            slopes = np.where(slopes > 0, slopes, np.abs(value))
        variation = slopes if self._variation is None else self._variation
        floors = np.maximum(box.noise(value), EPSILON * np.maximum(np.abs(value), variation))
        caps = 3 * floors
        is_early = missing.size or (trend is not None and len(steps) < 2 * steps.shape[1])
        with box.ledger.timed("build_seconds"):
            fit = Fit(
                steps,
                candidates,
                (floors, caps),
                slopes,
                TREND_SLOPE_SPREAD if is_early else None,
                model.normals,
            )
        return fit, shares[fit.chosen, np.arange(value.size)], slopes

    def _runs(self, model: Interpolant) -> tuple[Array, Array, Array]:
        """The points and values to fit, and the directions that they miss."""
        runs = self.box.memory.runs()
        points = np.array([run.x for run in runs])
        usable = np.flatnonzero((points == model.center)[:, ~model.free].all(axis=1))
        while True:
            chosen, missing = nearest_runs(model.scaled(points[usable]), model.normals)
            chosen = usable[chosen]
            values = np.array([runs[n].arrays["result"] for n in chosen]).reshape(
                -1, self.box.shape[0]
            )
            is_useless = self._are_wild(model, points[chosen], values)
            is_useless |= np.array([x.tobytes() in self._left_out for x in points[chosen]], bool)
            if model.trend is not None:
                is_useless |= np.array(
                    [not model.trend.works_at(x) for x in points[chosen]], dtype=bool
                )
            if not is_useless.any():
                return points[chosen], values, missing
            usable = np.setdiff1d(usable, chosen[is_useless])

    def _are_wild(self, model: Interpolant, points: Array, values: Array) -> Mask:
        """The runs that met a singularity, or a number that stands for failure."""
        distances, own = np.linalg.norm(model.scaled(points), axis=1), np.abs(model.center_value)
        # Before the first fit only the center tells what is usual, and so only against far runs.
        variation, near = (own, 1.0) if self._variation is None else (self._variation, NEVER_WILD)
        usual = np.outer(np.maximum(distances, 1) ** 2, variation) + own
        return (np.abs(values) > WILD * usual).any(axis=1) & (distances > near)

    def _span(self, model: Interpolant, least: float) -> tuple[Array, Array, Array]:
        """The runs, after more along the axes that they leave with less than ``least`` cover.

        Only where the linear constraints leave no room for that are they overstepped.
        """
        for is_confined, multiple in product((True, False), FIRST_MOVE_MULTIPLES):
            runs = self._runs(model)
            if not (missing := uncovered(model.scaled(runs[0]), model.normals, least)).size:
                return runs
            axes, least = np.eye(len(missing))[_pivots(missing)], SPANNED
            points = model.at(multiple * FIRST_MOVE * axes, is_confined)
            gains = np.linalg.norm(model.scaled(points) @ missing, axis=1)
            self.box.values(list(points[gains >= abs(multiple) * FIRST_MOVE / (10 * len(axes))]))
        raise EvaluationError(f"{self.box.source('value')} failed at every point nearby.")


def _steepness(fit: Fit, model: Interpolant) -> Array:
    slopes = fit.polynomial.jacobian(np.zeros(model.sizes.size))
    return np.abs(slopes).max(axis=1)


def _pivots(basis: Array) -> list[int]:
    """As many rows of an orthonormal basis as it has columns, chosen to be independent."""
    return sorted(linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist())
