"""The examples of ``pyomo.contrib``. Data files that the wheel lacks are simulated."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.parmest import Estimator

from benchmarks.models.dae import collocation

GREY = "pynumero.examples.external_grey_box"
REACTOR = f"{GREY}.react_example.maximize_cb"


def _example(module: str) -> Any:
    return importlib.import_module(f"pyomo.contrib.{module}")


def _call(module: str, function: str, *arguments: Any) -> Callable[[], Any]:
    return lambda: getattr(_example(module), function)(*arguments)


def exchanger(runs: int = 30, grey: bool = False, noise: float = 0.0) -> Any:
    """Estimates a counterflow exchanger's UA, which is 200, from its four temperatures."""
    models, random = _example(f"{GREY}.param_est.models"), np.random.default_rng(0)
    hot, cold = 0.1 * 2131, 0.2 * 4178
    m = pyo.ConcreteModel()
    m.UA, m.runs, m.shared = pyo.Var(), pyo.Block(range(runs)), pyo.ConstraintList()
    misses = []
    for run in m.runs.values():
        if grey:
            models.build_single_point_model_external(run)
        else:
            models.build_single_point_model_pyomo_only(run)
        variable = run.egb.inputs.__getitem__ if grey else run.component
        m.shared.add(variable("UA") == m.UA)
        hot_in, cold_in, conductance = random.normal([100, 30, 200], [2, 2, noise])
        decay = np.exp(-conductance * (1 / hot - 1 / cold))
        duty = (hot_in - cold_in) * (1 - decay) / (1 / hot - decay / cold)
        measured = hot_in, cold_in, hot_in - duty / hot, cold_in + duty / cold
        for name, reading in zip(("Th_in", "Tc_in", "Th_out", "Tc_out"), measured, strict=True):
            misses.append(variable(name) - float(reading))
    m.cost = pyo.Objective(expr=sum(miss**2 for miss in misses))
    return m


def reactor_design(objective: str = "determinant") -> Any:
    """The temperatures that best reveal a batch's kinetics. The determinant reaches 10^19.318."""
    data: dict[str, Any] = {"t_range": [0, 1], "CA_bounds": [1, 5], "T_bounds": [300, 700]}
    data |= {"CA0": 5.0, "CB0": 0.0, "CC0": 0.0}
    data |= {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
    data["control_points"] = {k / 8: 300 if k else 500 for k in range(9)}
    experiment = _example("doe.examples.reactor_experiment").ReactorExperiment(data, 10, 3)
    design = DesignOfExperiments(
        experiment, objective_option=objective, scale_nominal_param_value=True
    )
    design.run_doe()
    return design


def _reconciliation() -> None:
    """Reconciles 200 noisy readings of a stirred tank."""
    example = _example("parmest.examples.reactor_design.datarec_example")
    np.random.seed(0)
    data = example.generate_data()

    def misfit(model: Any) -> Any:
        readings, spreads = model.experiment_outputs, model.experiment_outputs_std
        return sum(((y - reading) / spreads[y]) ** 2 for y, reading in readings.items())

    runs = [example.ReactorDesignExperimentDataRec(data, data.std(), i) for i in data.index]
    Estimator(runs, obj_function=misfit).theta_est()


def _tank_kinetics() -> None:
    """Estimates van de Vusse's three rate constants from 19 steady states."""
    example = _example("parmest.examples.reactor_design.reactor_design")
    sv, (k1, k2, k3) = np.linspace(1.05, 1.95, 19), (5 / 6, 5 / 3, 1 / 6000)
    ca = (np.sqrt((sv + k1) ** 2 + 8e4 * k3 * sv) - sv - k1) / (4 * k3)
    cb = k1 * ca / (sv + k2)
    data = pd.DataFrame({"ca": ca, "cb": cb, "cc": k2 * cb / sv, "cd": k3 * ca**2 / sv}).round(1)
    data = data.assign(sv=sv, caf=1e4)
    runs = [example.ReactorDesignExperiment(data, i) for i in data.index]
    Estimator(runs, obj_function="SSE").theta_est()


def _predictive_control() -> None:
    example = _example("mpc.examples.cstr.run_mpc")
    targets = (example.mpc.ScalarData({"flow_in[*]": flow}) for flow in (0.3, 1.2))
    example.run_cstr_mpc(*map(example.get_steady_state_data, targets))


def _control() -> Any:
    m = _example("pynumero.examples.nlp_interface_2").create_problem(0.0, 10.0)
    return collocation(m, 100, 3, m.u)


def _simulated(name: str, *sizes: int) -> Any:
    example = _example(f"sensitivity_toolbox.examples.{name}")
    m = example.create_model()
    example.initialize_model(m, *sizes)
    return m


MODELS: dict[str, Callable[[], Any]] = {
    "pynumero/exchanger_22": lambda: exchanger(22),
    "pynumero/exchanger_30": exchanger,
    "pynumero/exchanger_grey": lambda: exchanger(grey=True),
    "pynumero/exchanger_grey_noisy": lambda: exchanger(grey=True, noise=5),
    "pynumero/burgers": _call("pynumero.examples.sqp", "build_burgers_model", 30, 60),
    "pynumero/control": _control,
    "pynumero/feasibility": _call("pynumero.examples.feasibility", "create_basic_model"),
    "pynumero/sensitivity": _call("pynumero.examples.sensitivity", "create_model", 4.5, 1.0),
    "pynumero/tank": lambda: _example("pynumero.examples.callback.reactor_design").model.clone(),
    "sensitivity/hiv": lambda: _simulated("HIV_Transmission", 10, 5, 1),
    "sensitivity/feedback": lambda: _simulated("feedbackController", 100),
}
SCRIPTS: dict[str, Callable[[], Any]] = {
    "pynumero/grey_outputs": _call(f"{REACTOR}_outputs", "maximize_cb_outputs"),
    "pynumero/grey_residuals": _call(
        f"{REACTOR}_ratio_residuals", "maximize_cb_ratio_residuals_with_output"
    ),
    "pynumero/grey_hessian": _call(
        f"{REACTOR}_ratio_residuals", "maximize_cb_ratio_residuals_with_hessian_with_output"
    ),
    "parmest/rooney_biegler": _call(
        "parmest.examples.rooney_biegler.parameter_estimation_example", "main"
    ),
    "parmest/reconciliation": _reconciliation,
    "parmest/tank": _tank_kinetics,
    "doe/reactor": reactor_design,
    "doe/reactor_trace": lambda: reactor_design("trace"),
    "doe/rooney_biegler": _call(
        "doe.examples.rooney_biegler_doe_example", "run_rooney_biegler_doe"
    ),
    "mpc/cstr": _predictive_control,
}
