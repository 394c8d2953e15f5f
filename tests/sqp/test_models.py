"""Models that others wrote, with optima that the benchmark's independent test confirms."""

import pyomo.environ as pyo
import pytest
from pytest import approx

from benchmarks.models import contrib, dae, flowsheets
from benchmarks.models.check import is_first_order_point
from benchmarks.models.stand_in import standing_in


@pytest.fixture
def solves():
    with standing_in("tunable_sqp", time_limit=1e3) as recorded:
        yield recorded
    assert recorded
    assert all(solve.confirmed for solve in recorded)


def solved(m):
    pyo.SolverFactory("ipopt").solve(m)
    return m


def test_an_exchanger_that_is_not_initialised(solves):
    unit = solved(flowsheets.unit("exchanger")).fs.unit
    # The temperatures are those of IDAES's own test.
    assert unit.hot_side_outlet.temperature[0].value == approx(359.5, abs=0.1)
    assert unit.cold_side_outlet.temperature[0].value == approx(329.9, abs=0.1)
    assert solves[0].iterations <= 8


@pytest.mark.parametrize("build", [flowsheets.unit, flowsheets.initialized])
def test_a_plug_flow_reactor(solves, build):
    outlet = solved(build("pfr")).fs.unit.outlet
    assert outlet.conc_mol_comp[0, "EthylAcetate"].value == approx(62.29, abs=0.01)


@pytest.mark.parametrize("name", ["gibbs_reactor", "flash", "reboiler"])
def test_a_unit_solves_cold_to_what_its_initialisation_finds(solves, name):
    cold, warm = solved(flowsheets.unit(name)), solved(flowsheets.initialized(name))
    port = {"flash": "vap_outlet", "reboiler": "bottoms"}.get(name, "outlet")
    temperatures = [getattr(m.fs.unit, port).temperature[0].value for m in (cold, warm)]
    assert temperatures[0] == approx(temperatures[1])


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("runs", [22, 30])
def test_an_estimate_is_the_same_on_either_side_of_the_dense_size(solves, runs, grey):
    assert solved(contrib.exchanger(runs, grey)).UA.value == approx(200)


def test_a_design_of_experiments(solves):
    assert contrib.reactor_design().results["log10 D-opt"] == approx(19.318, abs=1e-3)


def test_a_regression_of_kinetics_improves_on_its_true_parameters(solves):
    fitted, true = dae.regression(elements=15), dae.regression(elements=15)
    for end, (constants, _) in dae.BATCHES.items():
        for k, constant in zip(true.component(f"batch{end}").k.values(), constants, strict=True):
            k.fix(constant)
    assert pyo.value(solved(fitted).cost) < pyo.value(solved(true).cost)


@pytest.mark.parametrize(("elements", "within"), [(15, 1e-4), (100, 0.1)])
def test_a_car_that_starts_from_zeros(solves, elements, within):
    assert solved(dae.car(elements)).duration.value == approx(16.5562, abs=within)


def test_variables_without_values_do_not_stay_on_their_bounds(solves):
    from pyomo.contrib.mpc.examples.cstr import run_mpc

    steady = run_mpc.get_steady_state_data(run_mpc.mpc.ScalarData({"flow_in[*]": 0.3}))
    assert steady.get_data_from_key("flow_in[*]") == approx(0.3)


@pytest.mark.parametrize(
    ("x", "dual", "passes"),
    [(1.0, 2.0, True), (1.1, 2.2, False), (0.9, 1.8, False), (1.0, 1.9, False)],
)
def test_the_independent_test_refuses_what_is_no_optimum(x, dual, passes):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=x)
    m.least, m.cost = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=m.x**2)
    assert is_first_order_point(m, {m.least: dual}) is passes
