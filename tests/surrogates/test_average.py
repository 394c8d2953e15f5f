"""Means over scenarios, against the optimum of the whole mean."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

from pyomo_tunable import Average, CheckpointError, TunableBlock, check_block

LOADS = np.sort(np.random.default_rng(0).lognormal(0, 0.3, 128))


def outputs(x, load):
    return np.array([np.cosh(x[0] - load) + (x[1] - load * x[0] / 2) ** 2, load * (x @ x)])


def jacobian(x, load):
    miss = 2 * (x[1] - load * x[0] / 2)
    return np.array([[np.sinh(x[0] - load) - miss * load / 2, miss], 2 * load * x])


def optimum(weights):
    def mean(x):
        return np.average([outputs(x, load) for load in LOADS], axis=0, weights=weights)

    limit = {"type": "ineq", "fun": lambda x: 1 - mean(x)[1]}
    return optimize.minimize(lambda x: mean(x)[0], [0.5, 0.5], constraints=limit, tol=1e-13).x


def model(average):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-4, 4), initialize={0: -2.0, 1: 3.0})
    m.plant = TunableBlock(m.x, ["loss", "use"], surrogate=average)
    m.loss = pyo.Objective(expr=m.plant.outputs["loss"])
    m.limit = pyo.Constraint(expr=m.plant.outputs["use"] <= 1)
    return m


def solve(average, **options):
    summary = pyo.SolverFactory("tunable_sqp").solve(model(average), **options).solver.summary
    assert summary.reason == "optimal" and summary.verified
    return summary


@pytest.mark.parametrize(
    ("slopes", "weights"), [(jacobian, None), (jacobian, np.arange(128) % 5), (None, None)]
)
def test_the_whole_mean_is_optimised_mostly_on_subsets(slopes, weights):
    runs = []

    def simulate(x, load):
        runs.append((*x, load))
        return outputs(x, load)

    summary = solve(Average(simulate, LOADS, slopes, weights))
    assert summary.x == approx(optimum(weights), abs=1e-5)
    assert len(set(runs)) == len(runs)
    assert summary.cost == approx(
        len(runs) / (128 if weights is None else np.count_nonzero(weights))
    )
    whole = pyo.SolverFactory("tunable_sqp").solve(
        model(Average(outputs, LOADS, slopes, weights)), use_surrogates=False
    )
    assert summary.cost < 0.7 * whole.solver.cost


def test_standard_errors_are_about_the_subsets_errors():
    random, ratios = np.random.default_rng(1), []
    for rung in Average(abs, range(1000), weights=random.lognormal(0, 1, 1000)).rungs[:-1]:
        samples = random.normal(size=(len(rung.weights), 400))
        whole = Average(abs, range(1000), weights=None).rungs[-1]
        assert rung.weights.sum() == approx(1) == whole.weights.sum()
        means = rung.weights @ samples
        ratios.append(np.sqrt(np.mean(rung.variances @ (samples - means) ** 2)) / means.std())
    assert min(ratios) > 0.4 and max(ratios) < 1.1


def test_scenarios_go_to_the_executor_one_by_one():
    class Counting(ThreadPoolExecutor):
        calls = 0

        def submit(self, function, *arguments):
            self.calls += 1
            assert function in (outputs, jacobian)
            return super().submit(function, *arguments)

    with Counting(4) as executor:
        summary = solve(Average(outputs, LOADS, jacobian), executor=executor)
    assert summary.x == approx(optimum(None), abs=1e-5) and executor.calls >= 128 * summary.cost


def test_a_table_gives_its_rows_and_a_few_scenarios_need_no_subset():
    table = pd.DataFrame({"load": [0.5, 1.0, 1.5]})
    summary = solve(Average(lambda x, row: outputs(x, row["load"]), table))
    assert summary.cost == approx(summary.simulations)


def test_a_checkpoint_of_other_scenarios_is_refused(tmp_path):
    solve(Average(outputs, LOADS[:4], jacobian), checkpoint=tmp_path / "runs")
    with pytest.raises(CheckpointError, match="identity"):
        solve(Average(outputs, LOADS[1:5], jacobian), checkpoint=tmp_path / "runs")


def test_the_check_finds_a_wrong_jacobian_on_a_small_subset():
    runs = []
    wrong = Average(
        lambda x, s: runs.append(s) or outputs(x, s), LOADS, lambda x, s: 2 * jacobian(x, s)
    )
    assert not check_block(model(wrong).plant, tee=False) and len(runs) < 4 * 128
    assert check_block(model(Average(outputs, LOADS, jacobian)).plant, tee=False)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((abs, 100), TypeError, "must be a list"),
        ((abs, {1, 2}), TypeError, "must be a list"),
        ((abs, [1, 2], None, [1, -1]), ValueError, "0 or more"),
        ((abs, [1, 2], None, [0, 0]), ValueError, "all weights are zero"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        Average(*arguments)
