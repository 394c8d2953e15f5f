"""``executor=`` changes where simulations run, and nothing else."""

import importlib
import multiprocessing
import os
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy import sparse

from pyomo_tunable import AtTolerance, TunableBlock

TARGET = np.array([1.0, -2.0, 0.5, 3.0])


@pytest.fixture(scope="module")
def simulators():
    """A module that the workers can import too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("pool_simulators")


@pytest.fixture(scope="module")
def pool(simulators):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def model(value, jacobian=None, blocks=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-5, 2), initialize=0.0)
    m.box = TunableBlock(range(blocks), inputs=m.x, outputs=["y"], value=value, jacobian=jacobian)
    m.cost = pyo.Objective(expr=sum(box.outputs["y"] for box in m.box.values()))
    return m


def solve(m, **options):
    """By finite differences, which are what a pool runs most of."""
    return (
        pyo.SolverFactory("tunable_sqp").solve(m, difference_step=1.5e-8, **options).solver.summary
    )


def test_differences_on_a_pool_take_the_same_steps(simulators, pool, tmp_path):
    alone = solve(model(partial(simulators.bowl, TARGET)))
    pooled = solve(model(partial(simulators.noting, tmp_path, TARGET)), executor=pool)
    assert pooled.reason == "optimal" and pooled.x == pytest.approx(np.minimum(TARGET, 2), abs=1e-6)
    assert (pooled.x.tolist(), pooled.simulations) == (alone.x.tolist(), alone.simulations)
    calls = {int(file.name): file.stat().st_size for file in tmp_path.iterdir()}
    assert sum(calls.values()) == pooled.simulations
    assert os.getpid() not in calls


def test_independent_blocks_run_in_the_workers(simulators, pool, tmp_path):
    value, jacobian = (
        partial(simulators.noting, tmp_path, TARGET),
        partial(simulators.slope, TARGET),
    )
    summary = solve(model(value, jacobian, blocks=2), executor=pool)
    assert summary.x == pytest.approx(np.minimum(TARGET, 2), abs=1e-6)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) == summary.simulations
    assert not (tmp_path / str(os.getpid())).exists()


def test_independent_blocks_run_at_the_same_time(simulators):
    both = threading.Barrier(2, timeout=60)

    def value(x):
        both.wait()
        return simulators.bowl(TARGET, x)

    with ThreadPoolExecutor(2) as threads:
        m = model(value, partial(simulators.slope, TARGET), blocks=2)
        assert solve(m, executor=threads).reason == "optimal"


def test_a_failure_in_a_worker_is_stepped_around(simulators, pool):
    summary = solve(model(partial(simulators.failing_near_zero, TARGET)), executor=pool)
    assert summary.reason == "optimal" and summary.failures > 0


def test_a_bug_in_a_worker_reaches_the_user(simulators, pool):
    with pytest.raises(KeyError, match="mesh") as raised:
        solve(model(simulators.broken_off_zero), executor=pool)
    assert "broken_off_zero" in str(raised.value.__cause__)


def test_a_function_that_cannot_be_sent_says_so(pool):
    with pytest.raises(Exception, match="pickle"):
        solve(model(lambda x: x @ x), executor=pool)


@pytest.mark.parametrize("is_knob", [False, True])
def test_with_a_jacobian_or_a_tolerance_such_a_function_is_run_here(pool, is_knob):
    m = model(lambda x: 1 + (x - 1) @ (x - 1), lambda x: 2 * (x - 1))
    if is_knob:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(4), initialize=0.0)
        knob = AtTolerance(lambda x, tolerance: (1 + (x - 1) @ (x - 1), None, tolerance))
        m.box = TunableBlock(m.x, ["y"], surrogate=knob)
        m.cost = pyo.Objective(expr=m.box.outputs["y"])
    found = solve(m, executor=pool)
    assert (found.reason, m.x[0].value) == ("optimal", pytest.approx(1, abs=1e-3))
    assert "cannot be pickled" in found.warnings[0]


def test_limits_and_checkpoints_hold_on_a_pool(simulators, pool, tmp_path):
    notes = tmp_path / "notes"
    notes.mkdir()
    value = partial(simulators.noting, notes, TARGET)
    options = {"executor": pool, "checkpoint": tmp_path / "run.checkpoint"}
    stopped = solve(model(value), max_evaluations=3, **options)
    assert (stopped.reason, stopped.simulations) == ("evaluation_limit", 3)
    resumed = solve(model(value), **options)
    assert (resumed.reason, resumed.restored) == ("optimal", 3)
    assert sum(file.stat().st_size for file in notes.iterdir()) == resumed.simulations


def test_a_worker_that_dies_after_an_error_ends_the_solve(simulators, tmp_path):
    m = model(partial(simulators.dying_after, tmp_path), blocks=1)
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    with pool, pytest.raises(KeyError, match="mesh"):
        solve(m, executor=pool)


class Stuck(Executor):
    """Runs the first call, and never looks at the others, as a pool whose workers have died."""

    def __init__(self):
        self.futures = []

    def submit(self, function, *arguments):
        self.futures.append(Future())
        if len(self.futures) == 1:
            self.futures[0].set_exception(KeyError("mesh"))
        return self.futures[-1]


def test_cancelled_calls_are_not_waited_for(simulators):
    executor = Stuck()
    with pytest.raises(KeyError, match="mesh"):
        solve(model(partial(simulators.bowl, TARGET), blocks=3), executor=executor)
    assert [future.cancelled() for future in executor.futures] == [False, True, True]


def test_a_simulation_on_a_thread_may_solve_a_model(simulators):
    def value(x):
        inner = pyo.ConcreteModel()
        inner.y = pyo.Var(initialize=0)
        inner.cost = pyo.Objective(expr=(inner.y - 1) ** 2 + simulators.bowl(TARGET, x))
        return solve(inner).objective

    with ThreadPoolExecutor(2) as threads:
        m = model(value, partial(simulators.slope, TARGET), blocks=2)
        assert solve(m, executor=threads).x == pytest.approx(np.minimum(TARGET, 2), abs=1e-5)


def test_two_solves_in_threads_differentiate_at_the_same_time(simulators):
    both = threading.Barrier(2, timeout=30)

    def jacobian(x):
        both.wait()
        return simulators.slope(TARGET, x)

    models = [model(partial(simulators.bowl, TARGET), jacobian) for _ in range(2)]
    with ThreadPoolExecutor(2) as threads:
        assert [summary.reason for summary in threads.map(solve, models)] == ["optimal"] * 2


class SlowSquare(ExternalGreyBoxModel):
    def input_names(self):
        return ["x"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, x):
        self.x = x[0]
        time.sleep(0.005)

    def evaluate_outputs(self):
        return np.array([self.x**2])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix([[2 * self.x]])


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_blocks_that_share_a_grey_box_get_their_own_outputs(kind):
    m, shared = pyo.ConcreteModel(), SlowSquare()
    m.box = ExternalGreyBoxBlock([4, 9])
    m.square = pyo.ConstraintList()
    for square, box in m.box.items():
        box.set_external_model(shared)
        box.inputs["x"].value = square
        m.square.add(box.outputs["y"] == square)
    with kind(2) as pool:
        assert solve(m, executor=pool).x == pytest.approx([2, 3])
