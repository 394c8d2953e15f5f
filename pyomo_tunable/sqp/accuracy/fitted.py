"""The models of a block without a Jacobian, fitted to the runs that it has made."""

from typing import Any

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import EPSILON, Array, Mask
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Source
from pyomo_tunable.evaluation.resolution import CLEAR
from pyomo_tunable.interpolation import Fit, nearest_runs
from pyomo_tunable.scaling.probing import FIRST_MOVE
from pyomo_tunable.sqp.accuracy.block_models import Tolerances
from pyomo_tunable.sqp.accuracy.corrected import Corrected
from pyomo_tunable.sqp.accuracy.roughness import Roughness
from pyomo_tunable.sqp.accuracy.trend import Trend

# A fit may ascribe up to this share of an output's variation to noise. More has to be measured.
CREDIBLE_NOISE = 1e-5
# The distance of a run that tests noise, relative to where a slope does as much as the noise.
NOISE_TEST = 1e-2
# A run is left out if an output exceeds this multiple of what was seen, unless it is this near.
WILD, NEVER_WILD = 100.0, 1e-2
# While there are few runs, a cheap simulator's slopes are taken to be off by about this multiple of
# what its curvatures are off by.
SLOPE_SPREAD = 2.0
# The multiples of the first move that are tried in a direction that no run has taken.
ATTEMPTS = (1.0, -1.0, 0.3, -0.3, 0.1, -0.1, 0.01, -0.01)


class Interpolant(Corrected):
    """The true value at the center, plus a share of the trend's change, plus the fitted rest.

    The fit is made on first use, since a step that is rejected needs only the value.
    """

    is_estimate = True
    first_reach = 0.4

    def __init__(self, modeller: "Fitted", center: Array) -> None:
        box = modeller.box
        super().__init__(box, center, box.value(center))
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

    def noise(self, value: Array) -> Array:
        """The noise that the digits, a measurement or the fit show, beyond round-off."""
        fitted = self.fit.noise
        is_real = fitted > 100 * EPSILON * np.maximum(np.abs(self.center_value), self.fit.variation)
        return np.maximum(self.box.noise(value), fitted * is_real)

    def refutes_noise(self) -> bool:
        """Tests noise that only the fit suspects, by a run that can differ by little else."""
        is_suspected = self.noise(self.center_value) > 4 * self.box.noise(self.center_value)
        if not is_suspected.any():
            return False
        distance = max(
            NOISE_TEST * (self.fit.noise / self.fit.variation)[is_suspected].min(), 1e-13
        )
        if self.fit.nearest <= 3 * distance:
            return False
        direction = np.linspace(1, 0.5, self.sizes.size)
        for x in self.at(np.outer(ATTEMPTS, direction * distance / np.linalg.norm(direction))):
            if self.scaled(x).any() and (found := self.box.values([x])[0]) is not None:
                most = np.where(is_suspected, CLEAR * np.abs(found - self.value(x)), np.inf)
                self._modeller.limit_noise(most)
                return bool((most < self.fit.noise).any())
        return False

    def scaled(self, x: Array) -> Array:
        """The step to ``x``, or to each row of it, as the fit takes it."""
        return (x - self.center)[..., self.free] / self.sizes

    def at(self, steps: Array) -> Array:
        """The inputs at each of these scaled steps, within the bounds."""
        points = np.tile(self.center, (len(steps), 1))
        points[:, self.free] += steps * self.sizes
        return np.clip(points, self.box.lower, self.box.upper)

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
        self.lower: Source | None = None
        self.lower_error = np.zeros(box.shape[0])
        self._variation: Array | None = None
        self._most_noise = np.full(box.shape[0], np.inf)
        self._roughness = Roughness()

    def build(self, x: Array, *_: Any) -> Interpolant:
        return Interpolant(self, x)

    def succeed(self, old: Interpolant, x: Array, growth: Array, wanted: Tolerances) -> Interpolant:
        new, resolution = self.build(x), self.box.resolution
        if distance := float(np.linalg.norm(old.scaled(x))):
            miss = new.center_value - old.value(x)
            rough = self._roughness.after(distance, miss, old.fit.variation)
            # Where the sizes are far too large, tiny steps miss by much, and that is no noise.
            rough *= rough <= CREDIBLE_NOISE * np.abs(new.center_value)
            resolution.measured = np.maximum(resolution.measured, rough)
        return new

    def renewed(self, old: Interpolant) -> Interpolant:
        return self.build(old.center)

    def limit_noise(self, most: Array) -> None:
        """Takes in that the outputs have no more noise than this."""
        self._most_noise = np.minimum(self._most_noise, most)

    def fit(self, model: Interpolant) -> tuple[Fit, Array]:
        """The fit around a model's center, and each output's share of the trend."""
        box, value, trend = self.box, model.center_value, model.trend
        points, values, missing = self._runs(model)
        if missing.size and trend is None:
            self._span(model, missing)
            points, values, missing = self._runs(model)
        steps, changes = model.scaled(points), values - value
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
        caps = np.maximum(3 * floors, np.minimum(CREDIBLE_NOISE * variation, self._most_noise))
        is_early = missing.size or (trend is not None and len(steps) < 2 * steps.shape[1])
        with box.ledger.timed("build_seconds"):
            fit = Fit(steps, candidates, (floors, caps), slopes, SLOPE_SPREAD if is_early else None)
        self._variation = np.maximum(fit.variation, slopes)
        return fit, shares[fit.chosen, np.arange(value.size)]

    def _runs(self, model: Interpolant) -> tuple[Array, Array, Array]:
        """The points and values to fit, and the directions that they miss."""
        runs = self.box.memory.runs()
        points = np.array([run.x for run in runs])
        usable = np.flatnonzero((points == model.center)[:, ~model.free].all(axis=1))
        while True:
            chosen, missing = nearest_runs(model.scaled(points[usable]))
            chosen = usable[chosen]
            values = np.array([runs[n].arrays["result"] for n in chosen]).reshape(
                -1, self.box.shape[0]
            )
            is_useless = self._are_wild(model, points[chosen], values)
            if model.trend is not None:
                is_useless |= np.array(
                    [not model.trend.works_at(x) for x in points[chosen]], dtype=bool
                )
            if not is_useless.any():
                return points[chosen], values, missing
            usable = np.setdiff1d(usable, chosen[is_useless])

    def _are_wild(self, model: Interpolant, points: Array, values: Array) -> Mask:
        """The runs that met a singularity, or a number that stands for failure."""
        if self._variation is None:
            return np.zeros(len(points), dtype=bool)
        distances = np.linalg.norm(model.scaled(points), axis=1)
        usual = np.outer(np.maximum(distances, 1) ** 2, self._variation) + np.abs(
            model.center_value
        )
        return (np.abs(values) > WILD * usual).any(axis=1) & (distances > NEVER_WILD)

    def _span(self, model: Interpolant, missing: Array) -> None:
        """Simulates along the axes that the runs leave most open, until none is missing."""
        axes = np.eye(len(missing))[_pivots(missing)]
        for multiple in ATTEMPTS:
            points = model.at(multiple * FIRST_MOVE * axes)
            moved = np.abs(model.scaled(points)).max(axis=1) >= abs(multiple) * FIRST_MOVE / 2
            failed = np.array(
                [value is None for value in self.box.values(list(points[moved]))], dtype=bool
            )
            axes = np.vstack([axes[~moved], axes[moved][failed]])
            if not axes.size:
                return
        raise EvaluationError(f"{self.box.source('value')} failed at every point nearby.")


def _pivots(basis: Array) -> list[int]:
    """As many rows of an orthonormal basis as it has columns, chosen to be independent."""
    return sorted(linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist())
