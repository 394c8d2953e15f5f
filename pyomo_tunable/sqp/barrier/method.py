"""The barrier method's iteration, and its restoration of feasibility."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.deadline import check_time
from pyomo_tunable.sqp.barrier.filter_search import FilterSearch
from pyomo_tunable.sqp.barrier.interior import Interior, State, Trial
from pyomo_tunable.sqp.barrier.newton import NewtonSystem
from pyomo_tunable.sqp.barrier.program import Program, Restoration

# mu_0, and kappa_1: how far the start is pushed inside its bounds.
FIRST_MU, PUSH = 0.1, 0.01
# The bounds are this much wider, so that there is an interior where equalities force a bound.
BOUND_RELAXATION = 1e-10
# That ends once it adds a tenth of the default tol to the complementarity, at a bound whose central
# gap is this share of it. A bound that is forced keeps far more.
NOTICEABLE, USED_UP = 1e-8, 1e-3
# More bounds than this share the first barrier's weight, or it would drown the objective.
MANY_BOUNDS = 50
# An objective or a gradient that has become small is wanted to as many digits, down to this size.
LEAST_UNIT = 1e-3
# The objective's relative error may be this multiple of the tolerance.
GAP_SLACK = 10.0
# The violation that restoration cannot lower, and the error at which it has found a minimum.
LEAST_VIOLATION, RESTORATION_TOLERANCE = 1e-13, 1e-7
# kappa_epsilon: mu falls once the error is within this multiple of it.
CENTRED = 10.0
# kappa_Sigma: the most by which a force may differ from mu over its gap.
FORCE_SPREAD = 1e10
# lambda_max: larger estimates of the first multipliers are dropped.
PLAUSIBLE_MULTIPLIER = 1e3
MAX_RESTORATION_STEPS = 50
# Steps this short with multipliers this large have jammed at the bounds: time to restore.
JAMMED_STEP, JAMMED_MULTIPLIER = 1e-2, 1e7


@dataclass(frozen=True)
class Advance:
    """A new point, and the step length that led to it.

    ``error`` is the distance from a solution, relative to the objective where that is small.
    During restoration it is infinite, and there is no ``state``. ``is_convex`` says that the step
    found no negative curvature along the constraints.
    """

    trial: Trial
    alpha: float
    error: float = np.inf
    state: State | None = None
    is_convex: bool = False


def barrier_iterates(program: Program, start: Array, tolerance: float) -> Iterator[Advance]:
    """The iterates from ``start``, while there is progress. The caller decides on the end."""
    interior = Interior(program, BOUND_RELAXATION)
    trial = Trial.at(program, interior, interior.pushed(start, PUSH))
    mu = FIRST_MU / max(1.0, trial.gaps.size / MANY_BOUNDS)
    return _iterates(program, interior, trial, 1 / np.maximum(1.0, trial.gaps), mu, tolerance)


def _iterates(
    program: Program,
    interior: Interior,
    trial: Trial,
    forces: Array,
    mu: float,
    tolerance: float,
) -> Iterator[Advance]:
    newton, is_restoring = NewtonSystem(program, interior), isinstance(program, Restoration)
    multipliers = np.zeros(trial.constraints.size)
    search, alpha = FilterSearch(program, interior, newton, trial), 0.0
    while np.isfinite(trial.violation):
        check_time()
        derivatives = program.derivatives(trial.v)
        state = State(trial, derivatives, multipliers, forces, interior)
        if not np.isfinite(state.unbalanced).all():
            return
        if not alpha and not is_restoring:
            fitted = newton.fitted_multipliers(state)
            if largest(fitted) <= PLAUSIBLE_MULTIPLIER:
                state = State(trial, derivatives, fitted, forces, interior)
        unit = min(max(min(abs(trial.objective), largest(state.gradient)), LEAST_UNIT), 1.0)
        # Over many bounds, the gaps add up to an error in the objective that no single one shows.
        spare = GAP_SLACK * max(abs(trial.objective), LEAST_UNIT)
        if alpha:
            error = max(state.error() / unit, float(forces @ trial.gaps) / spare)
            yield Advance(trial, alpha, error, state, not newton.is_shifted)
        least = tolerance * min(unit, CENTRED * spare / (forces.size + 1)) / CENTRED
        pressure = largest(forces * interior.relaxations)
        if pressure > max(NOTICEABLE, mu / USED_UP) and state.error(mu) <= CENTRED * mu:
            # The relaxation stays only for the bounds that a variable sits on.
            is_off = np.abs(trial.gaps - interior.relaxations) > interior.relaxations / 2
            trial = Trial.at(program, interior, trial.v + interior.tighten(is_off))
            state = State(trial, derivatives, multipliers, forces, interior)
            search.forget()
        while mu > 2 * least and state.error(mu) <= CENTRED * mu:
            mu = max(least, min(mu / 5, mu**1.5))
            search.forget()
        is_jammed = (
            0 < alpha < JAMMED_STEP
            and largest(multipliers) > JAMMED_MULTIPLIER
            and not is_restoring
            and state.infeasibility > RESTORATION_TOLERANCE
        )
        found = None if is_jammed or not newton.factorize(state, mu) else search.search(state, mu)
        if found is not None:
            trial, direction, alpha = found
            multipliers = state.multipliers + alpha * direction.multipliers
            forces = state.forces + direction.longest_dual * direction.forces
            central = mu / trial.gaps
            forces = np.clip(forces, central / FORCE_SPREAD, central * FORCE_SPREAD)
            continue
        if is_restoring or state.infeasibility <= LEAST_VIOLATION:
            return
        search.remember(trial, mu)
        restored = yield from _restore(program, interior, state, search, mu)
        if restored is None:
            return
        trial, alpha, multipliers = restored, 1.0, np.zeros(multipliers.size)
        forces = mu / trial.gaps
        if largest(forces) > PLAUSIBLE_MULTIPLIER:
            forces = np.ones(forces.size)


def _restore(
    program: Program, interior: Interior, state: State, search: FilterSearch, mu: float
) -> Generator[Advance, None, Trial | None]:
    """Lowers the violation until the filter admits a point; ``None`` at a minimum above that."""
    origin = state.trial
    own_mu = max(mu, largest(origin.constraints))
    restoration = Restoration(program, interior.box, origin.v, origin.constraints.size, np.sqrt(mu))
    inside = Interior(restoration)
    first = Trial.at(restoration, inside, restoration.start(origin.constraints, own_mu))
    forces = np.minimum(own_mu / first.gaps, Restoration.PRICE)
    advances = _iterates(restoration, inside, first, forces, own_mu, RESTORATION_TOLERANCE)
    for advance in islice(advances, MAX_RESTORATION_STEPS):
        trial = Trial.at(program, interior, advance.trial.v[: origin.v.size])
        if trial.violation <= 0.9 * origin.violation and search.admits(trial, mu):
            return trial
        if advance.error <= RESTORATION_TOLERANCE:
            break
        yield Advance(trial, advance.alpha)
    return None
