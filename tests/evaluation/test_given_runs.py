"""``runs=``, ``results.solver.runs`` and ``jacobian=True``."""

import io
import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import qmc

from pyomo_tunable import EvaluationError, TunableBlock, check_block

CENTER = np.array([1.0, 2.0, 3.0, 2.0])
INPUTS, OUTPUTS = [f"x[{i}]" for i in range(4)], ["cost", "sum"]
# The limit moves every input by the same amount.
ANSWER = CENTER - 0.25
DESIGN = 4 * qmc.LatinHypercube(4, seed=0).random(40)


def simulate(x):
    return np.array([np.sum(np.cosh(x - CENTER)), x.sum()])


def slopes(x):
    return np.array([np.sinh(x - CENTER), np.ones(4)])


RESULTS = np.array([simulate(x) for x in DESIGN])


def model(value=simulate, **arguments):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 4), initialize=3.5)
    m.box = TunableBlock(m.x, OUTPUTS, value, **arguments)
    m.cost = pyo.Objective(expr=m.box.outputs["cost"])
    m.limit = pyo.Constraint(expr=m.box.outputs["sum"] <= 7)
    return m


def solve(m, **options):
    return pyo.SolverFactory("tunable_sqp").solve(m, **options).solver


def is_solved(found, accuracy=1e-4):
    return found.reason == "optimal" and found.summary.x == approx(ANSWER, abs=accuracy)


@pytest.fixture(scope="module")
def plain():
    return solve(model())


def test_a_design_of_experiments_saves_runs(plain):
    found = solve(model(runs=(DESIGN, RESULTS)))
    assert is_solved(found) and not found.warnings
    assert found.simulations < 0.8 * plain.simulations
    assert len(found.runs["box"]) == len(DESIGN) + found.simulations - 1


def test_tables_are_read_by_name_and_bad_rows_do_no_harm():
    inputs = np.vstack([DESIGN, DESIGN[:5], ANSWER, ANSWER + 0.01, ANSWER + 9, np.nan * ANSWER])
    outputs = np.vstack([RESULTS, RESULTS[:5], [np.nan, 7], [1e30, 1e30], [0, 0], [0, 0]])
    frames = pd.DataFrame(inputs, columns=INPUTS), pd.DataFrame(outputs, columns=OUTPUTS)
    found = solve(
        model(runs=(frames[0].iloc[:, ::-1].assign(note="a"), frames[1].iloc[::-1, ::-1]))
    )
    clean = solve(model(runs=(DESIGN, RESULTS)))
    assert found.summary.x.tolist() == clean.summary.x.tolist() and not found.warnings


def test_a_solve_s_runs_go_into_the_next(plain, counted):
    table = plain.runs["box"]
    text = pd.read_csv(io.StringIO(table.to_csv()), float_precision="round_trip")
    before = set(map(tuple, table.to_dataframe()[INPUTS].to_numpy()))
    for given in (table, plain.runs, pickle.loads(pickle.dumps(table)), text):
        value = counted(simulate)
        assert is_solved(solve(model(value, runs=given)))
        assert len(value.points) < plain.simulations / 3 and len(before & set(value.points)) == 1


def test_rounded_rows_leave_the_answer_exact(plain):
    rounded = pd.read_csv(io.StringIO(plain.runs["box"].to_dataframe().to_csv(float_format="%.4g")))
    found = solve(model(runs=rounded))
    assert is_solved(found) and not found.warnings


def test_noise_is_no_contradiction():
    def noisy(x, seed=0):
        rng = np.random.default_rng([seed, zlib.crc32(x.tobytes())])
        return simulate(x) * [1 + 0.01 * rng.uniform(-1, 1), 1]

    found = solve(model(noisy, runs=(DESIGN, [noisy(x, 1) for x in DESIGN])), max_iter=1)
    assert not any("contradict" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "runs",
    [(DESIGN, RESULTS + 0.5), (DESIGN, RESULTS[:, ::-1]), (DESIGN[:, ::-1], RESULTS)],
    ids=["offset", "outputs swapped", "inputs swapped"],
)
def test_contradicted_runs_are_named_and_dropped(runs):
    found = solve(model(runs=runs))
    assert is_solved(found) and len(found.runs["box"]) == found.simulations
    assert "Block 'box': the given runs contradict the simulator" in found.warnings[0]


@pytest.mark.parametrize(
    ("runs", "cause"),
    [
        ((DESIGN[:, :3], RESULTS), r"inputs of shape \(40, 3\)"),
        ((DESIGN, RESULTS[:, 0]), r"outputs of shape \(40,\)"),
        ((DESIGN, RESULTS[1:]), "40 rows of inputs and 39"),
        ((DESIGN, pd.DataFrame(RESULTS, columns=["cost", "total"])), "no column for .*'sum'"),
        ((DESIGN, pd.DataFrame({"cost": ["1,5"] * 40, "sum": 1.0})), "'cost' must hold numbers"),
        (pd.DataFrame([range(7)], columns=[*INPUTS, *OUTPUTS, "sum"]), "two columns"),
        (DESIGN, r"must be \(inputs, outputs\)"),
        ("runs.csv", r"must be \(inputs, outputs\)"),
    ],
)
def test_wrong_shapes_and_names_are_refused_before_any_run(runs, cause, counted):
    value = counted(simulate)
    with pytest.raises((TypeError, ValueError), match=f"Block 'box': runs.*{cause}"):
        solve(model(value, runs=runs))
    assert not value.points


def test_indexed_blocks_take_their_own_tables():
    def pair(**arguments):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), initialize=3.0)
        values = {i: lambda x, i=i: np.cosh(x[0] - i) for i in range(2)}
        m.box = TunableBlock(
            range(2), inputs=lambda m, i: m.x[i], outputs=["y"], value=values, **arguments
        )
        m.cost = pyo.Objective(expr=sum(box.outputs["y"] for box in m.box.values()))
        return solve(m)

    first = pair()
    second = pair(runs=first.runs)
    assert list(first.runs) == ["box[0]", "box[1]"] and not second.warnings
    assert second.summary.x == approx([0, 1], abs=1e-4) and second.simulations < first.simulations


def test_the_table_has_failed_runs_and_keeps_text_as_text(solver_name, counted):
    def value(x):
        if len(recorded.points) == 2:
            raise EvaluationError("=diverged")
        return simulate(x)

    recorded = counted(value)
    table = (
        pyo.SolverFactory(solver_name).solve(model(recorded, jacobian=slopes)).solver.runs["box"]
    )
    frame = table.to_dataframe()
    assert list(table.columns()) == [*INPUTS, *OUTPUTS, "failure"]
    assert list(map(tuple, frame[INPUTS].to_numpy())) == recorded.points
    assert frame["cost"].isna().tolist() == [number == 1 for number in range(len(table))]
    assert frame["failure"][1] == "Block 'box': value failed: =diverged"


@pytest.mark.parametrize("workers", [0, 4])
def test_a_simulator_that_returns_both_runs_once_at_each_point(workers, counted, tmp_path):
    both = counted(lambda x: (simulate(x), slopes(x)))
    with ThreadPoolExecutor(workers or 1) as pool:
        options = {"executor": pool if workers else None, "checkpoint": tmp_path / "file"}
        found = solve(model(both, jacobian=True), **options)
    assert is_solved(found, 1e-6) and len(set(both.points)) == len(both.points) == found.simulations
    assert is_solved(solve(model(both, jacobian=True), checkpoint=tmp_path / "file"), 1e-6)
    assert len(both.points) == found.simulations
    assert workers or found.simulations == solve(model(jacobian=slopes)).simulations


def test_a_simulator_that_should_return_both_is_checked():
    both = model(lambda x: (simulate(x), slopes(x)), jacobian=True)
    assert check_block(both.box, tee=False).passed
    with pytest.raises(TypeError, match=r"jacobian=True, the pair \(outputs, Jacobian\)"):
        solve(model(jacobian=True))
    assert solve(model(lambda x: np.nan, jacobian=True)).reason == "start_failed"
