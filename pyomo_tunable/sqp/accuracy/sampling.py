"""The paper's condition on the gradient's error, for fitted models, and the run that meets it.

The error is weighed by what it does to the step. An error across the active constraints only
changes their multipliers, and one along a stiff direction moves the step little.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.accuracy.fitted import Interpolant
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination.evidence import objective_resolution

# A multiplier within this many standard deviations of zero may have the wrong sign.
SURE_SIGN = 2.0
# The error must be this share of the tolerance, or of what the simulator resolves.
MARGIN = 0.3
# The distances at which a run is considered.
DISTANCES = 0.3 * 10.0 ** -np.arange(0, 7.5, 0.5)
# A run should leave this share of the variance; failing that, this multiple of the least it can.
WANTED_SHARE, NEARLY_BEST = 0.01, 2.0


@dataclass(frozen=True)
class SlopeUncertainty:
    """What the error in one interpolant's slopes may do to the step.

    Attributes:
        weights: How much each of its outputs matters.
        loss: The rise in the merit function to be expected.
        directions: The scaled inputs' directions that contribute, the worst first.
        is_tolerable: Whether the error could not change a verdict.
    """

    model: Interpolant
    weights: Array
    loss: float
    directions: Array
    is_tolerable: bool


def interpolants(point: Point) -> list[tuple[Interpolant, slice]]:
    """A model's fitted sources, each with its rows among the outputs."""
    pairs = zip(point.model.sources, point.model.rows, strict=True)
    return [(source, rows) for source, rows in pairs if isinstance(source, Interpolant)]


def doubts(
    iterate: Iterate, search: LineSearch, reach: float, is_final: bool
) -> list[SlopeUncertainty]:
    """The doubt in each interpolant, for steps of up to ``reach``.

    Before a verdict, only the curvature that runs have shown counts.
    """
    point, linear, step = iterate.point, iterate.linear, search.step
    duals = step.duals.copy()
    weights = point.output_weights(1.0, duals[linear.size :])
    if step.attainable is not None:  # the multipliers of violated rows are prices, and hold nothing
        duals[linear.size :] = 0.0
    found = []
    for model, rows in interpolants(point):
        places = model.box.block.inputs[model.free]
        stretch = linear.sizes[places] / model.sizes
        root = model.fit.slope_root(weights[rows]) * stretch[:, None] / linear.unit
        basis = _free_directions(iterate, duals, places, root, step.attainable is None)
        curvatures, turn = np.linalg.eigh(basis.T @ (search.hessian @ basis))
        curvatures, basis = np.abs(curvatures), basis @ turn
        own = basis[places]
        errors = (own.T @ root) @ (own.T @ root).T
        if is_final and not iterate.converged:
            shown = _shown_shares(model, weights[rows] / linear.unit, own.T * stretch, curvatures)
            slopes = linear.residual(linear.scale_duals(step.duals)) @ basis
            errors, curvatures = errors + np.diag((1 - shown) * slopes**2), shown * curvatures
        spreads = np.sqrt(np.maximum(np.diag(errors), 0))
        curvatures = np.maximum(np.maximum(curvatures, spreads / reach), 1e-300)
        losses, worst = np.linalg.eigh(errors / np.outer(curvatures**0.5, curvatures**0.5))
        loss = float(np.maximum(losses, 0).sum()) * linear.unit / 2
        is_tolerable = (
            largest(spreads) * linear.unit <= MARGIN * iterate.passing_gradient
            or largest(spreads / curvatures) <= MARGIN * iterate.tolerance
            or loss <= MARGIN * objective_resolution(iterate)
        )
        directions = (own @ (worst / curvatures[:, None] ** 0.5)).T[::-1] * stretch
        found.append(SlopeUncertainty(model, weights[rows], loss, directions, is_tolerable))
    return found


def best_runs(doubt: SlopeUncertainty, count: int, reach: float) -> list[Array]:
    """For each of the worst directions, the point that teaches most about the slope along it.

    The farthest one that teaches enough is taken, as it also shows the curvature.
    """
    model, fit, points = doubt.model, doubt.model.fit, []
    root = fit.slope_root(doubt.weights)
    for direction in doubt.directions[:count]:
        direction = direction / (largest(direction) or 1.0)
        distances = np.outer(DISTANCES, [1, -1]).ravel()
        candidates = model.at(np.outer(distances, direction))
        steps = model.scaled(candidates)
        usable = np.array(
            [step.any() and model.box.is_new(x) for step, x in zip(steps, candidates, strict=True)]
        )
        variance = np.square(direction @ root).sum()
        if not (usable.any() and variance > 0):
            continue
        left = np.maximum(
            1 - fit.variance_removed(doubt.weights, direction, steps[usable]) / variance, 0
        )
        is_good = left <= min(max(WANTED_SHARE, NEARLY_BEST * left.min()), (1 + left.min()) / 2)
        is_near = np.abs(distances[usable]) <= reach
        best = np.argmax(is_good & is_near) if (is_good & is_near).any() else np.argmin(left)
        points.append(candidates[usable][best])
    return points


def _shown_shares(
    model: Interpolant, weights: Array, directions: Array, curvatures: Array
) -> Array:
    """The share of the curvature in each direction that stands out from the fit's error."""
    distances = DISTANCES[::2]
    steps = (directions[:, None] * distances[:, None]).reshape(-1, directions.shape[1])
    misses = np.sqrt(model.fit.variance_at(weights, steps)).reshape(-1, distances.size)
    unsure = 2 * SURE_SIGN * (misses / distances**2).min(axis=1, initial=np.inf)
    return np.maximum(curvatures - unsure, 0) / np.maximum(curvatures, 1e-300)


def _free_directions(
    iterate: Iterate, duals: Array, places: Any, root: Array, with_equalities: bool
) -> Array:
    """An orthonormal basis of the steps that errors in these inputs' slopes can cause."""
    linear = iterate.linear
    axes = np.zeros((len(places), linear.size))
    axes[np.arange(len(places)), places] = 1.0
    if not with_equalities:
        return axes[duals[places] == 0].T
    scaled = linear.scale_duals(duals)
    projector = Projector(ActiveSet(linear, scaled))
    effects = np.array([projector.least_squares(axis) for axis in axes])
    spreads = np.linalg.norm(root.T @ effects, axis=0)
    is_unsure = (np.abs(scaled) < SURE_SIGN * spreads) & ~linear.is_equality
    if (is_unsure & (scaled != 0)).any():
        projector = Projector(ActiveSet(linear, scaled * ~is_unsure))
    projected = np.array([projector.project(axis) for axis in axes])
    _, singular, basis = np.linalg.svd(projected, full_matrices=False)
    return basis[singular > 1e-8].T
