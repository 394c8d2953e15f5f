import zlib

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tunable import AtTolerance, Request, check_block


class Rough:
    """The valley with errors that jump from point to point, as an adaptive integrator's do."""

    def __init__(self, valley, size=1.0, claim=1.0):
        self.valley, self.size, self.claim, self.runs = valley, size, claim, []

    def __call__(self, x, tolerance):
        self.runs.append((*x, tolerance))
        error = self.size * tolerance
        noise = np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-error, error, (2, 3)) / 2
        value, jacobian = self.valley.value(x), self.valley.jacobian(x)
        return value + noise[:, 0], jacobian + noise[:, 1:], self.claim * error


@pytest.mark.parametrize(("size", "claim"), [(1, 1), (100, 1), (1, 100), (1, 0.01)])
def test_the_optimum_is_reached_mostly_with_loose_runs(valley, size, claim):
    rough = Rough(valley, size, claim)
    assert not valley.solve(surrogate=AtTolerance(rough)).verified
    tolerances = [run[-1] for run in rough.runs]
    assert tolerances == sorted(tolerances, reverse=True) and size * tolerances[-1] <= 1e-8
    assert np.median(tolerances) >= 1000 * tolerances[-1]
    assert len(set(rough.runs)) == len(rough.runs)


def test_a_true_value_confirms_the_answer(valley):
    true = {"value": valley.value, "jacobian": valley.jacobian}
    summary = valley.solve(**true, surrogate=AtTolerance(Rough(valley)))
    assert summary.verified and summary.simulations <= 3


def test_the_knob_is_turned_until_the_error_meets_the_request(valley):
    x, allowed = np.array([0.3, 0.2]), np.array([1e-4, 1e-5])
    surrogate = AtTolerance(Rough(valley, size=50))(Request(x, allowed, np.ones(2)))
    assert (surrogate.error(x) <= 1.001 * allowed).all()
    for step in np.geomspace(1e-9, 1, 30):
        error = np.abs(surrogate.value(x + step) - valley.value(x + step))
        assert (error <= 3 * surrogate.error(x + step)).all()


def test_failed_runs_are_stepped_around(valley):
    rough, calls = Rough(valley), iter(range(10**6))
    failing = AtTolerance(lambda x, tol: np.nan if next(calls) in (1, 5, 6) else rough(x, tol))
    assert valley.solve(surrogate=failing).surrogate_builds > 1


@pytest.mark.parametrize(
    ("returned", "error", "message"),
    [
        (np.zeros(2), TypeError, r"\(value, jacobian, error\) is wanted"),
        ((np.zeros(3), np.eye(2), 0), ValueError, r"as its value, returned shape \(3,\)"),
        ((np.zeros(2), np.eye(2), -1), ValueError, "cannot be negative"),
    ],
)
def test_mistakes_are_named(valley, returned, error, message):
    with pytest.raises(error, match=message):
        valley.solve(surrogate=AtTolerance(lambda x, tolerance: returned))


def test_the_oscillator_takes_half_the_work(example):
    ode, costs, works = example("at_tolerance"), [], []
    for fixed in (None, 1e-9):
        oscillator = ode.Oscillator()
        m = ode.steering_model(oscillator, fixed)
        pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
        costs.append(pyo.value(m.cost))
        works.append(oscillator.work)
    assert costs[0] == pytest.approx(costs[1], abs=1e-7) and works[0] <= works[1] / 2
    assert check_block(ode.steering_model(oscillator).ode, tee=False)
