"""The packages through which people call a solver."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from pyomo.contrib.parmest.parmest import Estimator
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.gdp import Disjunction
from pytest import approx

from pyomo_tunable import TunableBlock


@pytest.fixture
def as_ipopt(solver_name):
    """The documented way round a fixed list of solvers' names."""
    factory = pyo.SolverFactory
    before = factory.get_class("ipopt"), factory.doc("ipopt")
    factory.register("ipopt")(factory.get_class(solver_name))
    yield
    factory.register("ipopt", before[1])(before[0])


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_a_solver_is_pickled_with_its_options(disc, factory, solver_name):
    solver = factory(solver_name, max_iter=1, raise_exception_on_nonoptimal_result=False)
    solver.config.tee = True
    results = pickle.loads(pickle.dumps(solver)).solve(disc())
    figures = results.extra_info if factory is NewFactory else results.solver
    assert (figures.reason, figures.iterations) == ("iteration_limit", 1)


@pytest.mark.parametrize(
    "options",
    [
        {"max_cpu_time": 0},
        {"max_cpu_time": 0, "time_limit": 99},
        {"time_limit": 0, "max_cpu_time": 1e20},
    ],
)
def test_the_shorter_of_two_time_limits_holds(disc, solver_name, options):
    results = pyo.SolverFactory(solver_name).solve(disc(), options=options)
    assert results.solver.reason == "time_limit"


def test_ipopts_own_options_are_passed_over_and_others_are_not(disc):
    options = {"linear_solver": "ma57", "bound_push": 1e-8, "halt_on_ampl_error": "yes"}
    solver = pyo.SolverFactory("tunable_sqp", options=options | {"warm_start_init_point": "yes"})
    assert solver.solve(disc()).solver.reason == "optimal"
    with pytest.raises(ValueError, match="no option 'obj_scaling_factor'"):
        solver.solve(disc(), obj_scaling_factor=-1)


def test_idaes_makes_the_solver_and_initialises_a_unit_with_it(solver_name):
    from idaes.core import FlowsheetBlock
    from idaes.core.solvers import get_solver
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import Heater

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = SaponificationParameterBlock()
    heater = m.fs.heater = Heater(property_package=m.fs.properties)
    heater.inlet.fix()
    heater.inlet.flow_vol.fix(1e-3)
    heater.inlet.conc_mol_comp[0, "H2O"].fix(55_388)
    heater.heat_duty.fix(41_800)
    heater.default_initializer(solver=solver_name).initialize(heater)
    assert heater.outlet.temperature[0].value == approx(308.15, abs=0.1)
    heater.heat_duty.fix(83_600)
    options = {"nlp_scaling_method": "gradient-based", "tol": 1e-6, "max_iter": 200}
    solver = get_solver(solver_name, options, writer_config={"linear_presolve": True})
    pyo.assert_optimal_termination(solver.solve(m))
    assert heater.outlet.temperature[0].value == approx(318.15, abs=0.1)


def test_parmest_finds_the_estimates_of_bates_and_watts(as_ipopt):
    data = pd.DataFrame({"hour": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]})
    experiments = [RooneyBieglerExperiment(row) for _, row in data.iterrows()]
    theta = Estimator(experiments, obj_function="SSE").theta_est()[1]
    assert [theta["asymptote"], theta["rate_constant"]] == approx([19.1426, 0.5311], abs=1e-3)


def test_doe_finds_the_most_informative_time(solver_name):
    prior, theta = np.array([[40.0, 200], [200, 3000]]), {"asymptote": 15, "rate_constant": 0.5}
    experiment = RooneyBieglerExperiment({"hour": 2.0, "y": 10.3}, measure_error=0.1, theta=theta)
    solver = pyo.SolverFactory(solver_name)
    doe = DesignOfExperiments(
        experiment, objective_option="determinant", solver=solver, prior_FIM=prior
    )
    doe.run_doe()
    hours = np.linspace(1, 4, 3001)
    slopes = np.array([1 - np.exp(-hours / 2), 15 * hours * np.exp(-hours / 2)])
    gains = (slopes * np.linalg.solve(prior, slopes)).sum(axis=0)
    assert doe.results["Experiment Design"] == approx([hours[gains.argmax()]], abs=2e-3)


@pytest.fixture
def gap():
    """The free optimum lies between x = 1 and x = 3, and the better of those is 3."""
    m = pyo.ConcreteModel()
    m.x, m.bill = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(bounds=(0, 20), initialize=5)
    m.box = TunableBlock(m.x, ["y"], lambda x: (x - 2.3) ** 2, lambda x: 2 * (x - 2.3))
    m.box.outputs["y"].bounds = (-1, 20)
    m.covered = pyo.Constraint(expr=m.bill >= m.box.outputs["y"] + pyo.exp(m.x / 10))
    m.cost = pyo.Objective(expr=m.bill)
    return m


def test_mindtpy_cuts_by_a_block(gap, as_ipopt):
    gap.is_high = pyo.Var(domain=pyo.Binary)
    gap.low = pyo.Constraint(expr=gap.x <= 1 + 3 * gap.is_high)
    gap.high = pyo.Constraint(expr=gap.x >= 3 * gap.is_high)
    pyo.SolverFactory("mindtpy").solve(
        gap, mip_solver="appsi_highs", time_limit=60, calculate_dual_at_solution=True
    )
    assert [gap.x.value, gap.bill.value] == approx([3, 0.49 + np.exp(0.3)])


def test_gdpopt_takes_the_solver_by_name(gap, solver_name):
    gap.side = Disjunction(expr=[[gap.x <= 1], [gap.x >= 3]])
    pyo.SolverFactory("gdpopt.enumerate").solve(gap, nlp_solver=solver_name)
    assert [gap.x.value, gap.bill.value] == approx([3, 0.49 + np.exp(0.3)])
