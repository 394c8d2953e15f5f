"""The linear algebra of fitting the prior to runs. It is shared by all outputs.

A run's change from the center is slope @ step, plus the series of ``prior``, plus noise. Nothing is
assumed of the slope, unless ``slope_spread`` is given. This is universal kriging. Each run is
divided by its squared distance, so that runs near and far have entries of one size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_tunable.arrays import Array
from pyomo_tunable.interpolation import prior

# Keeps a covariance definite when there are more runs than coefficients.
JITTER = 1e-14


@dataclass(frozen=True)
class Spectrum:
    """The runs under one length of the prior.

    ``whitening`` turns them into independent numbers, on which no slope has an effect. Their
    variances are 1 + ratio * ``noisiness``, for noise of ``ratio`` times the prior's variance.
    """

    length: float
    covariance: Array
    whitening: Array
    noisiness: Array
    log_determinant: float


class Design:
    """The steps from the center to the runs."""

    def __init__(self, steps: Array, blur: float, slope_spread: float | None) -> None:
        """Runs closer than ``blur`` differ mostly by noise."""
        count, size = steps.shape
        self.steps = steps
        self.weights = 1 / ((steps**2).sum(axis=1) + blur**2)
        self._spread = slope_spread
        rows = steps * self.weights[:, None]
        # An expectation about the slope is one more observation for each input, of the value 0.
        self._rows = rows if slope_spread is None else np.vstack([rows, np.eye(size)])
        self.total = len(self._rows)
        basis, triangle = linalg.qr(self._rows, check_finite=False)
        self._least_squares = linalg.solve_triangular(
            triangle[:size], basis[:, :size].T, check_finite=False
        )
        self._contrasts = basis[:, size:].T
        outer = np.outer(self.weights, self.weights)
        self._degrees = [part * outer for part in prior.degree_covariances(steps, steps)]
        # The center's noise is in every change.
        self._noise_root = np.zeros((self.total, count + 1))
        self._noise_root[:count] = np.column_stack([np.diag(self.weights), self.weights])
        self._noise = self._noise_root @ self._noise_root.T

    def observations(self, changes: Array) -> Array:
        """The runs' changes, a column for each output, as the other methods take them."""
        padded = np.zeros((self.total, changes.shape[1]))
        padded[: len(changes)] = changes * self.weights[:, None]
        return padded

    def spectrum(self, length: float) -> Spectrum:
        """Factorises the covariance for this length."""
        count, covariance = len(self.steps), np.zeros((self.total, self.total))
        own = sum(
            w * part for w, part in zip(prior.degree_weights(length), self._degrees, strict=True)
        )
        covariance[:count, :count] = own
        diagonal = np.full(self.total, (self._spread or 0.0) ** 2)
        diagonal[:count] = prior.variance_beyond(self.steps, length) * self.weights**2
        diagonal[:count] += JITTER * (np.diag(covariance)[:count] + covariance.max(initial=0))
        covariance += np.diag(diagonal)
        if not self._contrasts.size:
            return Spectrum(length, covariance, self._contrasts, np.empty(0), 0.0)
        root = linalg.cholesky(
            self._contrasts @ covariance @ self._contrasts.T, lower=True, check_finite=False
        )
        whitening = linalg.solve_triangular(root, self._contrasts, lower=True, check_finite=False)
        turn, singular, _ = np.linalg.svd(whitening @ self._noise_root, full_matrices=False)
        return Spectrum(
            length, covariance, turn.T @ whitening, singular**2, 2 * np.log(np.diag(root)).sum()
        )

    def solve(self, spectrum: Spectrum, ratios: Array, observed: Array) -> tuple[Array, Array]:
        """The expected slopes and the polynomial's dual coefficients, a column for each output."""
        whitened = spectrum.whitening @ observed / (1 + np.outer(spectrum.noisiness, ratios))
        dual = spectrum.whitening.T @ whitened
        explained = spectrum.covariance @ dual + ratios * (self._noise @ dual)
        slopes = self._least_squares @ (observed - explained)
        return slopes, dual[: len(self.steps)] * self.weights[:, None]

    def errors(self, spectrum: Spectrum, ratio: float) -> "Errors":
        """What the runs leave unknown of an output whose prior has the variance 1."""
        covariance = spectrum.covariance + ratio * self._noise
        # The inverse covariance is too ill-conditioned to be formed, so its root is applied twice.
        root = spectrum.whitening / np.sqrt(1 + ratio * spectrum.noisiness)[:, None]
        estimator = self._least_squares
        for _ in range(2):
            estimator = estimator - (estimator @ covariance @ root.T) @ root
        return Errors(self, spectrum.length, ratio, covariance, root, estimator)


@dataclass(frozen=True)
class Errors:
    """The posterior for one length and one noise ratio. ``estimator`` maps runs to the slope."""

    design: Design
    length: float
    ratio: float
    covariance: Array
    root: Array
    estimator: Array

    def of_slope(self) -> Array:
        """The covariance of the slope's error."""
        return self.estimator @ self.covariance @ self.estimator.T

    def of_runs(self, steps: Array) -> tuple[Array, Array]:
        """For a run at each step, the variance of its miss, and its covariance with the slope's."""
        design, weights = self.design, prior.degree_weights(self.length)
        parts = zip(weights, prior.degree_covariances(design.steps, steps), strict=True)
        cross = design.observations(sum(w * part for w, part in parts) + self.ratio)
        own = zip(weights, prior.degree_covariances(steps, steps), strict=True)
        unknowable = prior.variance_beyond(steps, self.length) + self.ratio
        variance = sum(w * np.diag(part) for w, part in own) + self.ratio
        predictor = self.estimator.T @ steps.T
        predictor += self.root.T @ (self.root @ (cross - self.covariance @ predictor))
        left = cross - self.covariance @ predictor
        misses = np.maximum(variance - (predictor * (cross + left)).sum(axis=0), JITTER * variance)
        return misses + unknowable, -self.estimator @ left
