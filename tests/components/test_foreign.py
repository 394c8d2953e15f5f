"""Grey boxes and external functions that were written for other solvers."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.examples.external_grey_box import external_with_objective
from pyomo.contrib.pynumero.examples.external_grey_box.react_example import (
    reactor_model_outputs,
    reactor_model_residuals,
)
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.contrib.pynumero.interfaces.tests import external_grey_box_models as models
from pytest import approx

from pyomo_tunable import check_block
from pyomo_tunable.components.greybox import array_block
from pyomo_tunable.translation.reader import translate


def with_box(external_model):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=external_model)
    return m


def test_pyomos_reactor_with_outputs(solve):
    m = with_box(reactor_model_outputs.ReactorConcentrationsOutputModel())
    given = {"k1": 5 / 6, "k2": 5 / 3, "k3": 1 / 6000, "caf": 10000}
    m.given = pyo.Constraint(list(given), rule=lambda m, name: m.box.inputs[name] == given[name])
    m.product = pyo.Objective(expr=m.box.outputs["cb"], sense=pyo.maximize)
    m.box.inputs["sv"] = 2  # from the model's own 5, IPOPT takes 260 iterations
    solve(m, tol=1e-5)  # the model's Jacobian is a forward difference of an iterative solve
    assert [m.box.inputs["sv"].value, pyo.value(m.product)] == approx([1.34381, 1072.4372], 1e-4)


@pytest.mark.parametrize("name", ["ReactorModel", "ReactorModelWithHessian", "ReactorModelScaled"])
def test_pyomos_reactor_with_residuals(solve, name):
    m = pyo.ConcreteModel()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.box = ExternalGreyBoxBlock(external_model=getattr(reactor_model_residuals, name)())
    m.feed = pyo.Constraint(expr=m.box.inputs["caf"] == 10000)
    m.ratio = pyo.Objective(expr=m.box.outputs["cb_ratio"], sense=pyo.maximize)
    solve(m)
    assert [m.box.inputs["sv"].value, pyo.value(m.ratio)] == approx([1.26542, 0.151904], 1e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Unconstrained", [-2, 2]),
        ("Constrained", [-0.42630275, 0.65291864]),
        ("ConstrainedWithHessian", [-0.42630275, 0.65291864]),
    ],
)
def test_a_grey_box_with_the_objective(solve, name, expected):
    m = with_box(getattr(external_with_objective, name)())
    assert (solve(m).solver.hessians > 0) == name.endswith("Hessian")
    assert [v.value for v in m.box.inputs.values()] == approx(expected, abs=1e-6)
    m.cost = pyo.Objective(expr=m.box.inputs["x"])
    with pytest.raises(ValueError, match="2 active objectives: 'cost', 'box'"):
        solve(m)


@pytest.mark.parametrize("kind", [models.OneOutput, models.OneOutputOneEquality])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_those_of_pyomos_cyipopt_solver(solve, kind, sense):
    def duals(solve):
        m = with_box(kind())
        m.p = pyo.Var(initialize=1)
        m.tie = pyo.Constraint(expr=4 * m.p == 2 * m.box.outputs["o"])
        m.cost = pyo.Objective(expr=sense * 10 * m.p**2, sense=sense)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(m)
        return {"tie": m.dual[m.tie], **m.dual[m.box]}

    assert duals(solve) == approx(duals(pyo.SolverFactory("cyipopt").solve), rel=1e-5)


@pytest.mark.parametrize(
    "kind",
    [
        models.PressureDropTwoEqualitiesTwoOutputsWithHessian,
        external_with_objective.ConstrainedWithHessian,
    ],
)
def test_stacked_derivatives_agree_with_differences(kind):
    m = with_box(kind())
    block = array_block(m.box, {})
    x, weights = np.linspace(1, 2, len(block.inputs)), np.linspace(3, 1, len(block.output_names))
    moves = 1e-6 * np.eye(x.size)
    slopes = [(block.value(x + move) - block.value(x - move)) / 2e-6 for move in moves]
    curves = [weights @ (block.jacobian(x + d) - block.jacobian(x - d)) / 2e-6 for d in moves]
    assert block.jacobian(x).toarray() == approx(np.transpose(slopes), abs=1e-6)
    assert block.hessian(x, weights).toarray() == approx(np.array(curves), abs=1e-6)
    assert check_block(m.box, x, tee=False).passed


def test_inputs_are_set_once_per_point_and_pynumeros_error_backs_off(solve):
    points = []

    class Fragile(external_with_objective.Unconstrained):
        def set_input_values(self, x):
            points.append(tuple(x))
            if len(points) == 2:
                raise PyNumeroEvaluationError
            super().set_input_values(x)

    m = with_box(Fragile())
    info = solve(m).solver
    assert m.box.inputs["x"].value == approx(-2) and info.failures == 1
    assert info.simulations == len(points)


def test_blocks_on_the_models_own_variables_may_share_a_model_and_an_output(solve):
    m, shared = pyo.ConcreteModel(), models.OneOutput()
    shared.finalize_block_construction = lambda block: None
    m.u, m.o = pyo.Var([0, 1], initialize={0: 1, 1: 7}), pyo.Var()
    m.box = ExternalGreyBoxBlock([0, 1])
    for i in (0, 1):
        m.box[i].set_external_model(shared, inputs=[m.u[i]], outputs=[m.o])
    m.cost = pyo.Objective(expr=(m.u[0] - 1) ** 2 + (m.u[1] - 3) ** 2)
    solve(m)
    assert [m.u[0].value, m.u[1].value, m.o.value] == approx([2, 2, 10])


def test_a_block_without_a_model_is_named(solve):
    with pytest.raises(ValueError, match="'box' has no external model"):
        solve(with_box(None))


def bowl(a, b):
    return (a - 1) ** 2 + math.cosh(a * b - 2)


def bowl_gradient(arguments, fixed):
    a, b = arguments
    return np.array([2 * (a - 1) + b * math.sinh(a * b - 2), a * math.sinh(a * b - 2)])


def bowl_hessian(arguments, fixed):
    a, b = arguments
    sinh, cosh = math.sinh(a * b - 2), math.cosh(a * b - 2)
    return [2 + b * b * cosh, sinh + a * b * cosh, a * a * cosh]


def bowl_fgh(arguments, order, fixed):
    return bowl(*arguments), list(bowl_gradient(arguments, fixed)) if order else None, None


@pytest.mark.parametrize(
    "callbacks",
    [
        {"function": bowl},
        {"function": bowl, "gradient": bowl_gradient},
        {"function": bowl, "gradient": bowl_gradient, "hessian": bowl_hessian},
        {"fgh": bowl_fgh},
    ],
    ids=lambda callbacks: "-".join(callbacks),
)
def test_python_callbacks(solve, callbacks):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1.5), pyo.Var(initialize=1.0)
    m.f = pyo.ExternalFunction(**callbacks)
    m.cost = pyo.Objective(expr=m.f(m.a, m.b))
    assert (solve(m).solver.hessians > 0) == ("hessian" in callbacks)
    assert [m.a.value, m.b.value] == approx([1, 2], abs=1e-5)
    m.a.fix(4)
    m.b = 0.4
    solve(m.clone())
    solve(m)
    assert m.b.value == approx(0.5)


def test_arguments_may_be_text_parameters_expressions_and_other_calls(solve):
    calls = []

    def function(name, power, x):
        calls.append((name, x))
        assert isinstance(power, int)
        return getattr(math, name)(x) ** power

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    m.power = pyo.Param(initialize=1, mutable=True)
    m.f = pyo.ExternalFunction(function)
    inner = [m.f("sinh", m.power, 2 * m.x + 1) for _ in range(2)]
    m.cost = pyo.Objective(expr=m.f("cosh", 2, inner[0] - 3) + (inner[1] - 3) ** 2)
    assert [block.name for block in translate(m).problem.blocks] == ["f", "f (call 2)"]
    assert solve(m).solver.simulations == len(calls) == len(set(calls))
    assert m.x.value == approx((math.asinh(3) - 1) / 2)
    assert dict(reversed(calls)) == {"sinh": 2.0, "cosh": approx(math.sinh(2) - 3)}


def test_a_call_can_be_sent_to_a_process_pool():
    m = pyo.ConcreteModel()
    m.a = pyo.Var()
    m.f = pyo.ExternalFunction(math.hypot)
    m.cost = pyo.Objective(expr=m.f(m.a, 4))
    value = pickle.loads(pickle.dumps(translate(m).problem.blocks[0].value))
    assert value(np.array([3.0])) == 5
