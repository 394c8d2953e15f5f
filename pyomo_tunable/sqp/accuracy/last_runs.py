"""Runs that put a fitted model's answer to the test, where its error estimate could be wrong."""

from contextlib import suppress

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.resolution import CLEAR
from pyomo_tunable.sqp.accuracy.sampling import DISTANCES, Doubt
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.termination.evidence import objective_noise
from pyomo_tunable.sqp.termination.trials import firmly_held

# The scaled distance of a run just inside the bounds, if noise allows.
JUST_INSIDE = 1e-5


def last_runs(doubt: Doubt, iterate: Iterate, search: LineSearch) -> list[Array]:
    """Those that one block has yet to make."""
    if not iterate.feasible:
        return []
    points = [*_beyond(doubt, iterate, search), *_inside(doubt, iterate)]
    return [x for x in points if doubt.model.box.lacks("value", x)]


def lower_among(
    points: list[Array], doubt: Doubt, iterate: Iterate, search: LineSearch
) -> Array | None:
    """The variables at one of these runs, if that is clearly better than the iterate."""
    box, model = doubt.model.box, iterate.point.model
    sources = [box if source is doubt.model else source for source in model.sources]
    for inputs in points:
        x = iterate.point.x.copy()
        x[box.block.inputs] = inputs
        with suppress(EvaluationError):
            if (
                search.merit(Model(model.problem, sources).at(x))
                < search.level - search.round_off - iterate.passing_gradient / 100
            ):
                return x
    return None


def _beyond(doubt: Doubt, iterate: Iterate, search: LineSearch) -> list[Array]:
    """A run beyond a step whose gain is lost in noise, where the model expects a clear rise.

    Far runs can make a fit too curved, and it then understates the gain.
    """
    model, noise = doubt.model, objective_noise(iterate)
    if not (noise and doubt.directions.size) or iterate.converged:
        return []
    step = model.scaled(model.center + search.step.direction[model.box.block.inputs])
    along = doubt.directions.T @ np.linalg.lstsq(doubt.directions.T, step)[0]
    if not (along.any() and search.gain > 0):
        return []
    distance = min(largest(along) * np.sqrt(2 * CLEAR * noise / search.gain), DISTANCES[0])
    return list(model.at(distance * along[None] / largest(along)))


def _inside(doubt: Doubt, iterate: Iterate) -> list[Array]:
    """A run just off the bounds that hold the iterate.

    A step can jump over a thin layer to a bound, where the slope is not what runs outside show.
    """
    linear, model, held = iterate.linear, doubt.model, firmly_held(iterate)
    is_bound = np.arange(held.held.size) < linear.size
    targets = held.sides * held.held * is_bound * ~linear.is_equality
    rise = float(np.abs(linear.scale_duals(iterate.duals)) @ np.abs(targets)) * linear.unit
    if not (rise and targets[model.box.block.inputs].any()):
        return []
    distance = min(max(JUST_INSIDE, CLEAR * objective_noise(iterate) / rise), DISTANCES[0])
    step = Projector(held).least_norm(distance * targets) * linear.sizes
    return list(model.at(model.scaled(model.center + step[model.box.block.inputs])[None]))
