"""A nonlinear integral in reduced coordinates, summed over a few weighted points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firedrake_models.problem import Array
from firedrake_models.reduced.integrand import Integrand


@dataclass(frozen=True)
class Table:
    """Some features of some basis functions at the points.

    Attributes:
        features: the positions among the integrand's features, or among its fluxes.
        span: the reduced model's variables, or its rows, that the basis functions belong to.
        values: of shape (points, features, basis functions).
    """

    features: list[int]
    span: slice
    values: Array

    @property
    def matrix(self) -> Array:
        """The values with one row per point and feature."""
        points, features, functions = self.values.shape
        return self.values.reshape(points * features, functions)

    def add_combination(self, coefficients: Array, target: Array) -> None:
        """Add the features of a combination of the basis functions to one row per point."""
        combination = self.matrix @ coefficients[self.span]
        target[:, self.features] += combination.reshape(self.values.shape[:2])


@dataclass(frozen=True)
class SampledTerm:
    """Adds an integral and its derivatives to a reduced model's rows.

    Attributes:
        integrand: what is integrated.
        centre: its features and data at the points when all variables are zero.
        trials: how the variables move its features.
        tests: what multiplies its fluxes in each row, the points' weights included.
    """

    integrand: Integrand
    centre: Array
    trials: list[Table]
    tests: list[Table]

    def add_rows(self, variables: Array, rows: Array) -> None:
        """Add the integral."""
        fluxes = self.integrand.fluxes(self._points(variables))
        for test in self.tests:
            rows[test.span] += fluxes[:, test.features].ravel() @ test.matrix

    def add_slopes(self, variables: Array, slopes: Array) -> None:
        """Add its derivatives with respect to the variables."""
        pointwise = self.integrand.slopes(self._points(variables))
        for test in self.tests:
            for trial in self.trials:
                block = _project(test, pointwise, self.integrand.slope_pattern, trial)
                slopes[test.span, trial.span] += block

    def add_curvature(self, variables: Array, multipliers: Array, curvature: Array) -> None:
        """Add the second derivatives of ``multipliers @ rows``."""
        factors = np.zeros((len(self.centre), len(self.integrand.slope_pattern)))
        for test in self.tests:
            test.add_combination(multipliers, factors)
        pointwise = self.integrand.curvatures(self._points(variables), factors)
        for index, left in enumerate(self.trials):
            for right in self.trials[index:]:
                block = _project(left, pointwise, self.integrand.curvature_pattern, right)
                curvature[left.span, right.span] += block
                if right is not left:
                    curvature[right.span, left.span] += np.transpose(block)

    def _points(self, variables: Array) -> Array:
        points = self.centre.copy()
        for trial in self.trials:
            trial.add_combination(variables, points)
        return points


def _project(left: Table, pointwise: Array, pattern: Array, right: Table) -> Array | float:
    """The sum over the points of ``left.T @ pointwise @ right``."""
    rows, columns = np.ix_(left.features, right.features)
    if not pattern[rows, columns].any():
        return 0.0
    products = np.ascontiguousarray(pointwise[:, rows, columns]) @ right.values
    return left.matrix.T @ products.reshape(len(left.matrix), products.shape[2])
