"""Chooses each output's smoothness and noise by their likelihood, and fits it."""

from collections.abc import Iterator

import numpy as np

from pyomo_tunable.arrays import Array, Mask
from pyomo_tunable.interpolation.kriging import Design, Posterior, Spectrum
from pyomo_tunable.interpolation.prior import Polynomial

# The lengths over which an output may be smooth; the last stands for a quadratic.
LENGTHS = (1.5, 0.3, 10.0, 1e3)
# The ratios of the noise's variance to the prior's.
RATIOS = 10.0 ** np.arange(-36, 9)
# What the log-likelihood must gain for each length, and for noise above the known floor.
LENGTH_PENALTIES, NOISE_PENALTY = (0.0, 1.0, 1.0, 5.0), 7.0
# Until runs show it, the curvature is taken to be this share of the slope. Each run that could show
# it lowers that guess by the factor.
FIRST_CURVATURE, FADING = 0.3, 3.0
# Each further candidate for the data must gain this much, as it is one more chance to fit.
CANDIDATE_PENALTY = 1.0


class Fit:
    """A polynomial for each output, and what it may be off by.

    Attributes:
        noise: Each output's noise, as a standard deviation.
        variation: How much each output changes over a step of length 1.
        nearest: The distance of the nearest run.
        chosen: For each output, the candidate that was fitted.
    """

    def __init__(
        self,
        steps: Array,
        candidates: Array,
        noise: tuple[Array, Array],
        slopes: Array,
        slope_spread: float | None = None,
        unexplored: Array | None = None,
    ) -> None:
        """Fits, for each output, whichever of the ``candidates`` for its changes is likeliest.

        Args:
            steps: From the center to each run.
            candidates: By candidate, run and output.
            noise: The least and the most that each output can have.
            slopes: About how steep each output is.
            slope_spread: If given, slopes are expected to be within this multiple of curvatures.
            unexplored: Orthonormal rows along which no run goes. The slope there is taken as 0.
        """
        count, _, outputs = candidates.shape
        units = np.where(
            slopes > 0, slopes, np.maximum(np.abs(candidates).max(axis=(0, 1), initial=0), 1e-100)
        )
        floors, caps = (np.maximum(level / units, 1e-30) for level in noise)
        blur = float(np.sqrt(min(floors.max(), 1e-4)))
        self._design = design = Design(steps, blur, slope_spread, unexplored)
        self._spectra = [design.spectrum(length) for length in LENGTHS]
        observed = design.observations(np.hstack(list(candidates / units)))
        least = (FIRST_CURVATURE / FADING ** self._spectra[0].noisiness.size) ** 2
        rated = np.array(
            [
                _likeliest(s, observed, np.tile(floors, count), np.tile(caps, count), least)
                for s in self._spectra
            ]
        )
        costs = rated[:, 0] + np.array(LENGTH_PENALTIES)[:, None]
        costs = (
            costs.reshape(len(LENGTHS), count, outputs)
            + CANDIDATE_PENALTY * np.arange(count)[:, None]
        )
        self._kinds, self.chosen = np.divmod(costs.reshape(-1, outputs).argmin(axis=0), count)
        columns = self.chosen * outputs + np.arange(outputs)
        self._ratios = rated[self._kinds, 1, columns]
        self._variances = rated[self._kinds, 2, columns] * units**2

        found, dual = np.zeros((steps.shape[1], outputs)), np.zeros((len(steps), outputs))
        for kind in np.unique(self._kinds).tolist():
            which = self._kinds == kind
            found[:, which], dual[:, which] = design.solve(
                self._spectra[kind], self._ratios[which], observed[:, columns[which]]
            )
        self.polynomial = Polynomial(
            steps, found * units, dual * units, np.array(LENGTHS)[self._kinds]
        )
        self.noise = np.sqrt(self._ratios * self._variances)
        self.variation = np.maximum(np.abs(found * units).max(axis=0), np.sqrt(self._variances))
        self.nearest = float(np.linalg.norm(steps, axis=1).min(initial=np.inf))
        self._errors: dict[tuple[int, float], Posterior] = {}

    def slope_root(self, weights: Array) -> Array:
        """A root of the covariance of the error in the slope of the outputs' weighted sum."""
        size = self._design.steps.shape[1]
        roots = [
            np.sqrt(variance) * errors.slope_root for variance, errors in self._groups(weights)
        ]
        stacked = np.hstack([np.zeros((size, size)), *roots]).T
        return np.transpose(np.linalg.qr(stacked, mode="r"))

    def variance_at(self, weights: Array, steps: Array) -> Array:
        """The variance of the miss in the outputs' weighted sum, for a run at each step."""
        return sum(
            (v * errors.of_runs(steps)[0] for v, errors in self._groups(weights)),
            np.zeros(len(steps)),
        )

    def variance_removed(self, weights: Array, direction: Array, steps: Array) -> Array:
        """By how much a run at each step would lower the variance of that slope in a direction."""
        removed = np.zeros(len(steps))
        for variance, errors in self._groups(weights):
            misses, covariances = errors.of_runs(steps)
            removed += variance * (direction @ covariances) ** 2 / misses
        return removed

    def _groups(self, weights: Array) -> Iterator[tuple[float, Posterior]]:
        """The outputs that share a posterior, with the sum of their weighted variances."""
        variances = weights**2 * self._variances
        for which, errors in self._posteriors(variances > 0):
            yield variances[which].sum(), errors

    def _posteriors(self, wanted: Mask) -> Iterator[tuple[Mask, Posterior]]:
        # Rounding the ratios keeps the groups few, however many outputs there are.
        ratios = 1e3 ** np.ceil(np.log10(self._ratios) / 3 - 1 / 2)
        pairs = zip(self._kinds[wanted].tolist(), ratios[wanted].tolist(), strict=True)
        for kind, ratio in sorted(set(pairs)):
            if (kind, ratio) not in self._errors:
                self._errors[kind, ratio] = self._design.errors(self._spectra[kind], ratio)
            yield (self._kinds == kind) & (ratios == ratio), self._errors[kind, ratio]


def _likeliest(
    spectrum: Spectrum, observed: Array, floors: Array, caps: Array, least: float
) -> Array:
    """For each column, the least negative log-likelihood, and its noise ratio and variance."""
    spreads, ratios = 1 + np.outer(RATIOS, spectrum.noisiness), RATIOS[:, None]
    squares = (1 / spreads) @ (spectrum.whitening @ observed) ** 2
    count = spectrum.noisiness.size
    variances = np.maximum(np.maximum(squares / max(count, 1), least), floors**2 / ratios)
    costs = count * np.log(variances) + squares / variances + np.log(spreads).sum(axis=1)[:, None]
    noise = ratios * variances
    costs = (costs + spectrum.log_determinant) / 2 + NOISE_PENALTY * (noise > 10 * floors**2)
    # Among equals, as before any run can tell, the least variance and then the least noise.
    costs += 1e-3 * np.log(variances) + 1e-4 * np.log(noise)
    costs += 1e6 * np.log(np.maximum(noise / np.maximum(caps**2, 10 * floors**2), 1))
    best, columns = costs.argmin(axis=0), np.arange(observed.shape[1])
    return np.array([costs[best, columns], RATIOS[best], variances[best, columns]])
