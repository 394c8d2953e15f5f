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

    Their covariance is ``root @ root.T``, and too ill-conditioned to be used in any other form.
    ``whitening`` turns them into independent numbers, on which no slope has an effect. Their
    variances are 1 + ratio * ``noisiness``, for noise of ``ratio`` times the prior's variance.
    """

    length: float
    root: Array
    whitening: Array
    noisiness: Array
    log_determinant: float


class Design:
    """The steps from the center to the runs."""

    def __init__(
        self, steps: Array, blur: float, slope_spread: float | None, unexplored: Array | None = None
    ) -> None:
        """Runs closer than ``blur`` differ mostly by noise."""
        count, size = steps.shape
        self.steps = steps
        self.weights = 1 / ((steps**2).sum(axis=1) + blur**2)
        self._spread = slope_spread or 1.0
        rows = steps * self.weights[:, None]
        # An expectation about the slope is one more observation for each input, of the value 0.
        expected = unexplored if slope_spread is None else np.eye(size)
        self._rows = rows if expected is None else np.vstack([rows, expected])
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
        diagonal = np.full(self.total, self._spread**2)
        diagonal[:count] = prior.variance_beyond(self.steps, length) * self.weights**2
        diagonal[:count] += JITTER * (np.diag(covariance)[:count] + covariance.max(initial=0))
        covariance += np.diag(diagonal)
        root = _root(covariance)
        if not self._contrasts.size:
            return Spectrum(length, root, self._contrasts, np.empty(0), 0.0)
        triangle = np.linalg.qr((self._contrasts @ root).T, mode="r")
        whitening = linalg.solve_triangular(
            triangle, self._contrasts, trans="T", check_finite=False
        )
        turn, singular, _ = np.linalg.svd(whitening @ self._noise_root, full_matrices=False)
        log_determinant = 2 * np.log(np.abs(np.diag(triangle))).sum()
        return Spectrum(length, root, turn.T @ whitening, singular**2, log_determinant)

    def solve(self, spectrum: Spectrum, ratios: Array, observed: Array) -> tuple[Array, Array]:
        """The expected slopes and the polynomial's dual coefficients, a column for each output."""
        whitened = spectrum.whitening @ observed / (1 + np.outer(spectrum.noisiness, ratios))
        dual = spectrum.whitening.T @ whitened
        explained = spectrum.root @ (spectrum.root.T @ dual)
        explained += ratios * (self._noise_root @ (self._noise_root.T @ dual))
        slopes = self._least_squares @ (observed - explained)
        return slopes, dual[: len(self.steps)] * self.weights[:, None]

    def errors(self, spectrum: Spectrum, ratio: float) -> "Posterior":
        """What the runs leave unknown of an output whose prior has the variance 1."""
        root = np.hstack([spectrum.root, np.sqrt(ratio) * self._noise_root])
        whitening = spectrum.whitening / np.sqrt(1 + ratio * spectrum.noisiness)[:, None]
        whitened, slope_root = whitening @ root, self._least_squares @ root
        explained = slope_root @ whitened.T
        estimator = self._least_squares - explained @ whitening
        return Posterior(
            self,
            spectrum.length,
            ratio,
            root,
            whitening,
            estimator,
            slope_root - explained @ whitened,
        )


@dataclass(frozen=True)
class Posterior:
    """The posterior for one length and one noise ratio.

    ``estimator`` maps runs to the slope. The covariance of its error is that of ``slope_root``
    times independent numbers.
    """

    design: Design
    length: float
    ratio: float
    root: Array
    whitening: Array
    estimator: Array
    slope_root: Array

    def of_runs(self, steps: Array) -> tuple[Array, Array]:
        """For a run at each step, the variance of its miss, and its covariance with the slope's."""
        design, weights = self.design, prior.degree_weights(self.length)
        parts = zip(weights, prior.degree_covariances(design.steps, steps), strict=True)
        cross = design.observations(np.sum([w * part for w, part in parts], axis=0) + self.ratio)
        own = zip(weights, prior.degree_covariances(steps, steps), strict=True)
        unknowable = prior.variance_beyond(steps, self.length) + self.ratio
        variance = sum(w * np.diag(part) for w, part in own) + self.ratio
        predictor = self.estimator.T @ steps.T
        left = cross - self.root @ (self.root.T @ predictor)
        predictor += self.whitening.T @ (self.whitening @ left)
        left = cross - self.root @ (self.root.T @ predictor)
        misses = np.maximum(variance - (predictor * (cross + left)).sum(axis=0), JITTER * variance)
        return misses + unknowable, -self.estimator @ left


def _root(covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.cholesky(covariance), float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, JITTER * values[-1]))
