"""Large blocks and long checkpoints cost what they hold, and no more."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_tunable import TunableBlock
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.neighbours import Neighbours
from pyomo_tunable.record import Record
from pyomo_tunable.settings import Settings
from pyomo_tunable.translation.reader import translate

SIZE = 3000


def separable(calls):
    """Each output is the exponential of its input."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), initialize=0.5)
    m.box = TunableBlock(
        m.x,
        range(SIZE),
        np.exp,
        lambda x: calls.append("jacobian") or sparse.diags_array(np.exp(x)),
        lambda x, weights: calls.append("hessian") or sparse.diags_array(weights * np.exp(x)),
    )
    m.cost = pyo.Objective(expr=sum(m.box.outputs[i] - 2 * m.x[i] for i in m.x))
    return m


def test_sparse_derivatives_stay_sparse_in_memory_and_on_disk(tmp_path):
    path, calls, solver = tmp_path / "run.checkpoint", [], pyo.SolverFactory("tunable_sqp")
    m = separable(calls)
    tracemalloc.start()
    summary = solver.solve(m, checkpoint=path).solver.summary
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary.x == pytest.approx(np.log(2), abs=1e-6)
    assert max(peak, path.stat().st_size) < 8 * SIZE**2 / 4
    calls.clear()
    assert solver.solve(separable(calls), checkpoint=path).solver.summary.reason == "optimal"
    assert calls == []


def test_the_outer_product_of_a_long_gradient_is_left_as_an_operator():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), initialize=1.0)
    m.box = TunableBlock(m.x, ["y"], lambda x: x @ x, lambda x: 2 * x)
    m.cost = pyo.Objective(expr=m.box.outputs["y"] ** 2 + m.box.outputs["y"] * m.x[0])
    problem = translate(m).problem
    x, vector = np.random.default_rng(0).normal(size=(2, SIZE))
    with open_boxes(problem, Settings(), np.ones(problem.start.size)) as (boxes, _):
        point = Model(problem, boxes).at(x)
        hessian = point.hessian(1.0, np.empty(0), [sparse.eye_array(SIZE)], low_rank=True)
    expected = vector + 8 * x * (x @ vector) + 2 * x * vector[0]
    expected[0] += 2 * x @ vector
    assert hessian @ vector == pytest.approx(expected)
    assert hessian.matrix.nnz <= 3 * SIZE


def test_neighbours_are_those_that_a_full_search_finds_in_any_units():
    rng, units = np.random.default_rng(0), np.array([1e-9, 1.0, 1e9])
    points = rng.random((500, 3))
    neighbours = Neighbours(points * units)
    for x in rng.random((20, 3)):
        distances = np.abs((points - x) / np.ptp(points, axis=0)).max(axis=1)
        expected = np.argsort(distances)[: (distances <= 0.1).sum()]
        assert neighbours.within(x * units, 0.1) == expected.tolist()


def test_each_successful_run_is_listed_once():
    def run(x, failure=None, kind="value"):
        return Record("box", kind, np.array([x]), np.empty(0), {"result": x}, failure)

    memory = Memory(None, [run(1.0), run(2.0, "failed"), run(1.0, kind="jacobian")], None)
    memory.keep(memory.restore("value", np.array([1.0]), np.empty(0)))
    for record in (run(3.0), run(4.0, "failed"), run(3.0, kind="jacobian")):
        memory.keep(record)
    memory.keep(run(3.0))
    assert sorted(record.x[0] for record in memory.runs()) == [1, 3]


@pytest.mark.parametrize("outer", [pyo.sqrt, pyo.log])
def test_a_norm_of_many_outputs_forms_no_matrix_of_their_pairs(outer):
    times = np.linspace(0, 1, SIZE)
    powers, data = np.vander(times, 2), np.exp(times)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=1.0)
    m.box = TunableBlock(m.x, range(SIZE), lambda x: powers @ x - data, lambda x: powers)
    m.cost = pyo.Objective(expr=outer(sum(y**2 for y in m.box.outputs.values())))
    tracemalloc.start()
    summary = pyo.SolverFactory("tunable_sqp").solve(m).solver.summary
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary.x == pytest.approx(np.polyfit(times, data, 1)) and peak < 8 * SIZE**2 / 4
