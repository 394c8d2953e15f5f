"""Results with labels or masks."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_tunable import AtTolerance, EvaluationError, LowFidelity, Surrogate
from pyomo_tunable.evaluation.shapes import Layout

LAYOUT = Layout(["lift", "drag"], ["wing.x[chord]", "wing.x[span]", "wing.angle"])
JACOBIAN = pd.DataFrame(
    [[1.0, 2, 3], [4, 5, 6]], ["lift", "drag"], ["wing.x[chord]", "wing.x[span]", "wing.angle"]
)
SHUFFLED = JACOBIAN.iloc[::-1, [2, 0, 1]]


@pytest.mark.parametrize(
    "returned",
    [
        {"drag": 2, "lift": np.array([1.0])},
        pd.Series({"drag": 2, "lift": 1}),
        pd.Series([1, 2]),
        pd.DataFrame({"drag": [2], "lift": [1]}),
        pd.Series({"drag": 2, "lift": 1}).to_frame("result"),
        namedtuple("Forces", ["drag", "lift"])(2, 1),
        np.ma.array([1, 2], mask=False),
    ],
)
def test_values_and_bounds_are_read_by_name(returned):
    assert LAYOUT.value(returned, "value").tolist() == [1, 2]
    assert LAYOUT.bound(returned, "error").tolist() == [1, 2]


@pytest.mark.parametrize(
    "returned",
    [
        SHUFFLED,
        SHUFFLED.set_axis(["angle", "chord", "x[span]"], axis=1),
        SHUFFLED.to_dict("index"),
        {"drag": [4, 5, 6], "lift": SHUFFLED.loc["lift"]},
        [SHUFFLED.loc["lift"], SHUFFLED.loc["drag"]],
        pd.DataFrame(JACOBIAN.to_numpy()),
        pd.DataFrame(JACOBIAN.to_numpy()[::-1], ["drag", "lift"]),
    ],
)
def test_jacobians_are_read_by_name(returned):
    assert LAYOUT.jacobian(returned, "jacobian").tolist() == JACOBIAN.to_numpy().tolist()


def test_a_gradient_and_a_hessian_are_read_by_input():
    layout = Layout(["f"], ["a", "b"])
    for gradient in ({"b": 2, "a": 1}, pd.Series({"b": 2, "a": 1}), {"f": {"b": 2, "a": 1}}):
        assert layout.jacobian(gradient, "jacobian").tolist() == [[1, 2]]
    hessian = pd.DataFrame([[5, 1], [1, 3]], ["b", "a"], ["b", "a"])
    assert layout.hessian(hessian, "hessian").tolist() == [[3, 1], [1, 5]]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"lift": 1, "drag": 2, "time": 3}, "label 'time', which names no output"),
        (pd.Series({"Lift": 1, "drag": 2}), "'Lift'.* The outputs are 'lift', 'drag'"),
        ({"lift": 1}, "nothing for the output 'drag'"),
        (pd.Series([1, 2, 3], ["lift", "drag", "lift"]), "two labels for one output"),
    ],
)
def test_unknown_and_missing_labels_are_errors(returned, message):
    with pytest.raises(ValueError, match=message):
        LAYOUT.value(returned, "value")


@pytest.mark.parametrize(
    "returned",
    [
        np.ma.array([1, 2], mask=[False, True]),
        np.ma.masked,
        [1.0, np.ma.masked],
        {"lift": 1.0, "drag": np.ma.masked},
        pd.Series({"lift": 1.0, "drag": None}, dtype="Float64"),
    ],
)
def test_a_masked_entry_is_no_result(returned):
    with pytest.raises(EvaluationError):
        LAYOUT.value(returned, "value")


def test_a_model_is_solved_with_labelled_callbacks(disc, solve):
    names = ["distance", "radius"]
    m = disc(
        value=lambda x: pd.Series(disc.value(x), names).iloc[::-1],
        jacobian=lambda x: pd.DataFrame(disc.jacobian(x), names, ["x[0]", "x[1]"]).iloc[::-1, ::-1],
    )
    solve(m)
    assert disc.is_solved(m)


@pytest.mark.parametrize("kind", ["own", "cheap", "at tolerance"])
def test_a_surrogate_is_read_by_name(disc, kind):
    def named(rows):
        return {"radius": rows[1], "distance": rows[0]}

    def value(x):
        return named(disc.value(x))

    def jacobian(x):
        return named(disc.jacobian(x))

    builders = {
        "own": lambda request: Surrogate(value, jacobian, lambda x: named([0, 0])),
        "cheap": LowFidelity(value, jacobian),
        "at tolerance": AtTolerance(lambda x, tol: (value(x), jacobian(x), named([tol, tol]))),
    }
    m = disc(surrogate=builders[kind])
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
    assert disc.is_solved(m)
