"""What is expected of an output's Taylor series around a center, beyond its tangent.

Its coefficients are independent and centred, those of each degree smaller than the last by the
factor ``1 / length``. Terms in a single input are expected to be larger than mixed ones, and all
inputs to share some curvature. With the quadratic terms alone, the fit would be Powell's
interpolant of least Frobenius norm.
"""

import numpy as np

from pyomo_tunable.arrays import Array

# The variance of each degree's terms at length 1. What lies beyond is treated as noise.
DEGREES, VARIANCES, BEYOND = (2, 3, 4), (1.0, 1 / 3, 1 / 12), 1 / 60
UNMIXED, SHARED = 6.0, 1.0


def degree_weights(length: Array | float) -> list[Array | float]:
    """The variance of each degree's terms."""
    return [v * length ** (-2.0 * (k - 2)) for k, v in zip(DEGREES, VARIANCES, strict=True)]


def degree_covariances(first: Array, second: Array) -> list[Array]:
    """For each degree, the covariance of its terms at two sets of steps."""
    products = first @ second.T
    power, left, right, found = products, first, second, []
    for _ in DEGREES:
        power, left, right = power * products, left * first, right * second
        found.append(power + UNMIXED * left @ right.T)
    found[0] += SHARED * np.outer((first**2).sum(axis=1), (second**2).sum(axis=1))
    return found


def variance_beyond(steps: Array, length: float) -> Array:
    """The variance of all higher terms."""
    return BEYOND * (1 + UNMIXED) * (steps**2).sum(axis=1) ** 5 / length**6


class Polynomial:
    """Each output's expected series, given ``dual``: the inverse covariance times the data."""

    def __init__(self, steps: Array, slopes: Array, dual: Array, lengths: Array) -> None:
        self._steps, self._slopes = steps, slopes
        self._mixed = [dual * weight for weight in degree_weights(lengths)]
        self._unmixed = [
            UNMIXED * (steps**k).T @ mixed for k, mixed in zip(DEGREES, self._mixed, strict=True)
        ]
        self._unmixed[0] += SHARED * (steps**2).sum(axis=1) @ self._mixed[0]

    def value(self, step: Array) -> Array:
        """The change in each output."""
        total, products = step @ self._slopes, self._steps @ step
        for k, mixed, unmixed in zip(DEGREES, self._mixed, self._unmixed, strict=True):
            total = total + products**k @ mixed + step**k @ unmixed
        return total

    def jacobian(self, step: Array) -> Array:
        """Its derivatives, a row for each output."""
        total, products = self._slopes.copy(), self._steps @ step
        for k, mixed, unmixed in (
            zip(DEGREES, self._mixed, self._unmixed, strict=True) if step.any() else ()
        ):
            total += k * (self._steps.T * products ** (k - 1)) @ mixed
            total += k * step[:, None] ** (k - 1) * unmixed
        return total.T

    def hessian(self, step: Array, weights: Array) -> Array:
        """The weighted sum of the outputs' Hessians."""
        products = self._steps @ step
        by_run, diagonal = np.zeros(products.size), np.zeros(step.size)
        for k, mixed, unmixed in zip(DEGREES, self._mixed, self._unmixed, strict=True):
            by_run = by_run + k * (k - 1) * products ** (k - 2) * (mixed @ weights)
            diagonal = diagonal + k * (k - 1) * step ** (k - 2) * (unmixed @ weights)
        return (self._steps.T * by_run) @ self._steps + np.diag(diagonal)
