"""Declaring blocks."""

import pickle
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pytest import approx

from pyomo_tunable import EvaluationError, TunableBlock, TunableConstraint, TunableObjective
from pyomo_tunable.translation.reader import translate


def square(x):
    return x @ x


def solve(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(["b", "a"], initialize=1.0)
    model.y = pyo.Var(initialize=2.0)
    return model


def test_inputs_keep_their_order_in_every_form(m):
    m.z = pyo.Var([1, 2], [1, 2])
    forms = {
        ("x[b]", "x[a]"): [m.x, m.x.values(), (v for v in m.x.values()), lambda m: m.x],
        ("y",): [m.y, [m.y]],
        ("y", "x[b]", "x[a]", "y"): [[m.y, m.x, m.y]],
        ("z[1,2]", "z[2,2]"): [m.z[:, 2], pyo.Reference(m.z[:, 2])],
    }
    m.column = forms["z[1,2]", "z[2,2]"][1]
    for names, variants in forms.items():
        for inputs in variants:
            m.box = TunableBlock(inputs=inputs, outputs="f", value=square)
            assert tuple(v.name for v in m.box.inputs.values()) == names
            assert m.box.ctype is ExternalGreyBoxBlock
            del m.box
    m.box = TunableBlock(m.x.values(), ["f"], square)
    assert len(m.box.inputs) == 2 and not m.box.is_indexed()


def shifted(shift):
    return lambda x: (x[0] - shift) ** 2


INDEXED = {
    "rules and dicts": lambda m: TunableBlock(
        [1, 2],
        inputs=lambda m, i: m.u[i],
        outputs=["f"],
        value={1: shifted(1), 2: shifted(2)},
    ),
    "a rule that returns arguments": lambda m: TunableBlock(
        [1, 2], outputs=["f"], rule=lambda b, i: {"inputs": b.model().u[i], "value": shifted(i)}
    ),
    "a rule that returns a block": lambda m: TunableBlock(
        [1, 2], rule=lambda b, i: TunableBlock(b.model().u[i], ["f"], shifted(i))
    ),
}


@pytest.mark.parametrize("declare", INDEXED.values(), ids=INDEXED)
@pytest.mark.parametrize("kind", [pyo.ConcreteModel, pyo.AbstractModel])
def test_indexed_blocks(kind, declare):
    m = kind()
    m.u = pyo.Var([1, 2], initialize=0)
    m.box = declare(m)
    m.cost = pyo.Objective(rule=lambda m: sum(box.outputs["f"] for box in m.box.values()))
    m = m.create_instance()
    solve(m)
    assert [m.u[1].value, m.u[2].value] == approx([1, 2], abs=1e-6)


def test_a_rule_adds_to_a_complete_block_and_its_constraints_count():
    def limit(block, i, j):
        block.limit = pyo.Constraint(expr=block.outputs["f"] <= i * j)

    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 4], [1], initialize=0.5)
    m.box = TunableBlock(
        [1, 4], [1], inputs=lambda m, i, j: m.u[i, j], outputs="f", value=square, rule=limit
    )
    m.cost = pyo.Objective(expr=sum(m.u.values()), sense=pyo.maximize)
    solve(m)
    assert [m.u[1, 1].value, m.u[4, 1].value] == approx([1, 2])


def test_the_decorator_form(m):
    @m.TunableBlock(["b", "a"])
    def box(block, i):
        return {"inputs": m.x[i], "outputs": ["f"], "value": square}

    assert m.box["a"].inputs[0] is m.x["a"]


def test_abstract_models_take_their_inputs_from_the_instance():
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.u = pyo.Var(m.I, initialize=0)
    m.cost = TunableObjective(m.u, value=lambda x: square(x - np.arange(x.size)))
    instance = m.create_instance({None: {"I": {None: [5, 6, 7]}}})
    solve(instance)
    assert [v.value for v in instance.u.values()] == approx([0, 1, 2], abs=1e-6)


class Uncopyable:
    def __init__(self):
        self.lock = threading.Lock()
        self.calls = 0

    def value(self, x):
        self.calls += 1
        return square(x - 3)


def test_clones_share_the_simulator_and_own_their_variables(m, caplog):
    simulator = Uncopyable()
    m.cost = TunableObjective(m.x, value=simulator.value)
    m.box = TunableBlock([1], inputs=[m.y], outputs="f", value=simulator.value)
    clone = m.clone()
    solve(clone)
    assert (clone.x["a"].value, m.x["a"].value) == approx((3, 1))
    assert clone.box[1].inputs[0] is clone.y and m.box[1].outputs["f"].value is None
    assert simulator.calls > 0 and not caplog.records


def test_a_solved_model_can_be_pickled_and_printed(m, capsys):
    m.cost = TunableObjective(m.x, value=square)
    m.sum = TunableConstraint(m.x, value=np.sum, equals=4)
    solve(m)
    copy = pickle.loads(pickle.dumps(m))
    copy.x["a"] = 7
    solve(copy)
    assert (copy.x["a"].value, pyo.value(copy.cost)) == approx((2, 8))
    copy.pprint()
    copy.cost.block.display()
    assert "outputs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"value": None}, ValueError, "'box' needs a value, a surrogate, or both"),
        ({"value": 3.0}, TypeError, "value must be callable"),
        ({"value": None, "surrogate": square, "jacobian": square}, ValueError, "but no value"),
        ({"inputs": []}, ValueError, "at least one variable"),
        ({"inputs": [1.5]}, TypeError, "'1.5' is a float"),
        ({"inputs": lambda m: [2 * m.y]}, TypeError, r"'2\*y' is a .*constraint for an expression"),
        ({"outputs": []}, TypeError, "outputs must be a list of names"),
        ({"outputs": 2}, TypeError, "outputs must be a list of names"),
        ({"outputs": ["f", "f"]}, ValueError, "must differ"),
        ({"gradient": square}, TypeError, "no argument 'gradient'.*jacobian"),
        ({"identity": 3}, TypeError, "identity must be text"),
        ({"comm": 3}, TypeError, "mpi4py communicator"),
        ({"rule": lambda b: {"jacobian": square}}, TypeError, "complete without its rule"),
    ],
)
def test_bad_declarations_are_named(m, arguments, error, message):
    with pytest.raises(error, match=message):
        m.box = TunableBlock(**{"inputs": m.x, "outputs": ["f"], "value": square} | arguments)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"size": 2}, [0, 0]),
        ({"equals": [1, 2]}, [1, 2]),
        ({"lower": np.array([4, -9]), "upper": 5}, [4, 3]),
        ({"upper": [1, None]}, [1, 3]),
    ],
)
def test_constraint_limits(m, limits, expected):
    m.cost = TunableObjective(m.x, value=lambda x: -square(x - 3), sense=pyo.maximize)
    m.limit = TunableConstraint(m.x, value=lambda x: x, **limits)
    solve(m)
    assert [v.value for v in m.x.values()] == approx(expected, abs=1e-6)


def test_constraint_follows_a_mutable_limit_and_can_be_deactivated(m):
    m.target = pyo.Param(initialize=1, mutable=True)
    m.cost = TunableObjective(m.y, value=shifted(5))
    m.limit = TunableConstraint(m.y, value=square, equals=m.target)
    m.target = 9
    solve(m)
    assert m.y.value == approx(3)
    m.limit.deactivate()
    solve(m)
    assert m.y.value == approx(5)


def test_contradictory_limits_are_refused(m):
    with pytest.raises(ValueError, match="not both"):
        TunableConstraint(m.x, value=square, equals=1, lower=0)
    with pytest.raises(ValueError, match=r"limits for \[2, 3\] outputs"):
        TunableConstraint(m.x, value=square, lower=[0, 0], size=3)


@pytest.mark.parametrize("callbacks", [{"hessian": True}, {}, {"jacobian": None}])
def test_pyomos_cyipopt_solver_takes_the_model(disc, callbacks):
    m = disc(**callbacks)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(m, options={"tol": 1e-6}))
    assert disc.is_solved(m) and m.dual[m.inside] == approx(-4, abs=1e-4)
    clone = m.clone()
    clone.x[0] = 0
    solve(clone)
    assert disc.is_solved(clone)


def test_pyomos_cyipopt_solver_backs_off_and_stays_within_bounds(m):
    points = []

    def value(x):
        points.append(x[0])
        if len(points) == 2:
            raise EvaluationError
        return np.sqrt(x[0]) ** 4 + x[0]

    m.y.setlb(0)
    m.cost = TunableObjective(m.y, value=value, jacobian=lambda x: 2 * x + 1)
    pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(m))
    assert m.y.value == approx(0, abs=1e-6) and min(points) >= 0 and len(points) > 2


def test_a_metric_is_checked_and_reaches_the_problem(disc):
    assert translate(disc(metric=[0.5, 0])).problem.blocks[0].metric.tolist() == [0.5, 0]
    for metric in ([1.0], [1, -1], [1, float("nan")], "mass"):
        with pytest.raises((TypeError, ValueError), match="TunableBlock 'box': .*metric"):
            disc(metric=metric)
