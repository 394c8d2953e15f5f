"""Finds a problem's nonlinear integrals and samples them where they matter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import ufl

from firedrake_models.problem import Array, SteadyProblem
from firedrake_models.problem.points import Indices
from firedrake_models.reduced.basis import Basis
from firedrake_models.reduced.integrand import Integrand, terminal_of
from firedrake_models.reduced.quadratic import QuadraticTerm
from firedrake_models.reduced.quadrature import Candidates, PointValues
from firedrake_models.reduced.sampled import SampledTerm, Table

UNIFORM_SHARE = 0.2
"""Share of the points that is spread evenly, for curvature that is absent at the centre."""

MIN_CANDIDATES = 1500
"""A mesh with fewer cells gets a rule with more than one point in each."""

LARGEST_TENSOR = 100**3
"""A quadratic term whose tensor would have more entries is cheaper on its points."""

QUADRATIC_POINTS = 4
"""A tensor visits its points only once, so it gets this multiple. Stored models rely on it."""


Motion = tuple[Any, slice, Any]
"""A function other than the unknown, some reduced variables, and how each of them moves it."""


@dataclass(frozen=True)
class Probes:
    """As columns: the forms' functions, typical motions of each, and typical test functions."""

    values: dict[Any, Array]
    motions: dict[Any, Array]
    tests: Array


def analyse(problem: SteadyProblem) -> tuple[list[NonlinearTerm], set[tuple[int, int]]]:
    """The nonlinear integrals, and the pairs (equation, field) of the Jacobian's blocks.

    An integral that cannot be sampled is left out. The model then has its exact slopes, and its
    curvature through the correction of the outputs.
    """
    unknowns = [problem.unknown, *(f.function for f in problem.controls)]
    unknowns += [interpolant.function for interpolant in problem.interpolants]
    terms, couplings, candidates_of = [], set(), cache(Candidates)
    for output, form in [(None, problem.residual), *enumerate(problem.outputs.values())]:
        for (mesh, integral_type, subdomain), integrals in _by_domain(form).items():
            with suppress(NotImplementedError):
                integrand = Integrand(sum(integral.integrand() for integral in integrals), unknowns)
                couplings |= {
                    (_field_of(problem, test), _field_of(problem, feature))
                    for test, feature in integrand.couplings
                    if terminal_of(feature) is problem.unknown
                }
                if integrand.features:
                    degree = _candidate_degree(problem, integral_type, integrals)
                    candidates = candidates_of(mesh, integral_type, degree)
                    terms.append(NonlinearTerm(problem, integrand, candidates, subdomain, output))
    return terms, couplings


class NonlinearTerm:
    """One nonlinear integral of the residual, or of the output with the index ``output``."""

    def __init__(
        self,
        problem: SteadyProblem,
        integrand: Integrand,
        candidates: Candidates,
        subdomain: Any,
        output: int | None,
    ) -> None:
        self._problem = problem
        self._integrand = integrand
        self._output = output
        self._values = PointValues(candidates, subdomain, integrand.data)
        as_state = {problem.residual.arguments()[0]: problem.unknown}
        self._tests = [ufl.replace(test, as_state) for test in integrand.tests]
        self._maps = {}
        for feature in integrand.features + self._tests:
            self._maps[feature] = candidates.map_of(terminal_of(feature))
            self._maps[feature].include(feature)

    def compile(self) -> None:
        """Compile the forms."""
        self._values.read()
        for feature_map in self._maps.values():
            feature_map.compile()

    def reduce(
        self, basis: Basis, others: list[Motion], probes: Probes, budget: int
    ) -> SampledTerm | QuadraticTerm:
        """The term about the problem's present state and controls, from ``budget`` points."""
        size = basis.vectors.shape[1]
        entries = size**2 * (size if self._output is None else 1)
        if self._integrand.is_quadratic and entries <= LARGEST_TENSOR:
            sampled = self._sample(basis, others, probes, QUADRATIC_POINTS * budget)
            return QuadraticTerm(sampled, self._problem.comm)
        return self._sample(basis, others, probes, budget)

    def _sample(
        self, basis: Basis, others: list[Motion], probes: Probes, budget: int
    ) -> SampledTerm:
        weights, data = self._values.read()
        points, shares = np.flatnonzero(weights), np.ones(np.count_nonzero(weights))
        values = self._everywhere(self._integrand.features, probes.values, points)[:, :, 0]
        centre = np.hstack([values / weights[points, None], data[points]])
        if len(points) > budget:
            importance = self._importance(points, weights[points], centre, probes)
            chosen, shares = systematic_sample(importance, weights[points], budget)
            points, centre = points[chosen], centre[chosen]
        per_weight, per_share = 1 / weights[points, None, None], 1 / shares[:, None, None]

        size = basis.vectors.shape[1]
        trials = [
            Table(features, span, values * per_weight)
            for features, span, values in self._tabulate(
                self._integrand.features, basis, others, points
            )
        ]
        tests = [
            Table(features, span, values * per_share)
            for features, span, values in self._tabulate(self._tests, basis, [], points)
        ]
        if self._output is not None:
            row = size + self._output
            tests = [Table([0], slice(row, row + 1), per_share / per_weight)]
        return SampledTerm(self._integrand, centre, trials, tests)

    def _tabulate(
        self, features: list[Any], basis: Basis, others: list[Motion], points: Indices
    ) -> Iterator[tuple[list[int], slice, Array]]:
        """For each set of variables: the features that it moves, its span, and weighted values."""
        problem = self._problem
        for first, last in sorted({(span.start, span.stop) for span in basis.columns}):
            span = slice(first, last)
            moved = [
                index
                for index, feature in enumerate(features)
                if terminal_of(feature) is problem.unknown
                and basis.columns[_field_of(problem, feature)] == span
            ]
            if moved:
                wanted = [features[index] for index in moved]
                yield moved, span, self._weighted(wanted, basis.vectors[:, span], points)
        for function, span, block in others:
            moved = [i for i, feature in enumerate(features) if terminal_of(feature) is function]
            if moved:
                yield moved, span, self._weighted([features[i] for i in moved], block, points)

    def _weighted(self, features: list[Any], block: Any, points: Indices) -> Array:
        return self._maps[features[0]].weighted(block, points, features)

    def _everywhere(self, features: list[Any], blocks: dict[Any, Array], points: Indices) -> Array:
        """Weighted features of each function's few columns, shape (points, features, columns)."""
        parts = [self._maps[f].everywhere(blocks[terminal_of(f)], points, f) for f in features]
        return np.concatenate(parts, axis=1)

    def _importance(self, points: Indices, weights: Array, centre: Array, probes: Probes) -> Array:
        """The size of each point's part in the term's second derivative along the probes."""

        def lengths(features: list[Any], blocks: dict[Any, Array]) -> Array:
            values = self._everywhere(features, blocks, points)
            return np.sqrt(np.einsum("pfc,pfc->pf", values, values))

        factors = weights[:, None]
        moves = lengths(self._integrand.features, probes.motions) / factors
        if self._tests:
            factors = lengths(self._tests, {self._problem.unknown: probes.tests})
        curvatures = np.nan_to_num(np.abs(self._integrand.curvatures(centre, factors)), posinf=0.0)
        return np.einsum("pi,pi->p", moves, np.einsum("pij,pj->pi", curvatures, moves))


def systematic_sample(importance: Array, weights: Array, count: int) -> tuple[Indices, Array]:
    """Picks ``count`` points at even steps through the running sum of their probabilities.

    Neighbours in the mesh's numbering are neighbours in space, so even steps spread the points far
    better than random draws. Dividing a weight by its probability keeps the integral unbiased.

    Returns:
        The chosen points' positions, and the probabilities with which they were chosen.
    """
    scores = UNIFORM_SHARE * np.abs(weights) / np.abs(weights).sum()
    if importance.sum() > 0:
        scores = scores + (1 - UNIFORM_SHARE) * importance / importance.sum()
    # The highest scores are certain, and the others share what is left of the count.
    descending = np.sort(scores)[::-1]
    scales = (count - np.arange(count)) / np.cumsum(descending[::-1])[::-1][:count]
    probabilities = np.minimum(1.0, scales[np.argmax(scales * descending[:count] <= 1)] * scores)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(probabilities) + 0.5), prepend=0.0))
    return chosen, probabilities[chosen]


def _by_domain(form: ufl.Form) -> dict[tuple[Any, str, Any], list[Any]]:
    integrals = defaultdict(list)
    for integral in form.integrals():
        integrals[integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()].append(
            integral
        )
    return integrals


def _field_of(problem: SteadyProblem, feature: Any) -> int:
    """The part of a mixed space that a feature of the state or the test function belongs to."""
    if len(problem.space) == 1:
        return 0
    while not isinstance(feature, ufl.classes.Indexed):
        feature = feature.ufl_operands[0]
    ends = np.cumsum([part.value_size for part in problem.space])
    return int(np.searchsorted(ends, int(feature.ufl_operands[1][0]), side="right"))


def cell_count(problem: SteadyProblem) -> int:
    """The cells of the mesh on all ranks."""
    return problem.comm.allreduce(problem.mesh.cell_set.size)


def _candidate_degree(problem: SteadyProblem, integral_type: str, integrals: list[Any]) -> int:
    """The full model's degree, lowered until the cells hold few more than enough points."""
    degree = max(integral.metadata().get("quadrature_degree", 2) for integral in integrals)
    if integral_type == "cell":
        points_per_cell = MIN_CANDIDATES / cell_count(problem)
        points_per_direction = np.ceil(points_per_cell ** (1 / problem.mesh.topological_dimension))
        degree = min(degree, max(1, 2 * int(points_per_direction) - 2))
    return degree
