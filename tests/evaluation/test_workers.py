"""Workers shorten a solve, and may die, come and go. Times are those of a simulated clock."""

import os
import threading
import time
import zlib
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count

import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from pytest import approx
from scipy.sparse.linalg import LinearOperator

from benchmarks.workers.clock import SimulatedCluster
from pyomo_tunable import Average, LowFidelity, TunableBlock

CENTER = np.linspace(1, 2, 6)


def bowl(x):
    return np.sum(np.cosh(x - CENTER))


def slope(x):
    return np.sinh(x - CENTER)


def model(value=bowl, jacobian=None, start=(3.0,) * 6, outputs=1, **arguments):
    """Minimises one output, or the squares of several."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    m.box = TunableBlock(m.x, range(outputs), value, jacobian, **arguments)
    m.cost = pyo.Objective(expr=sum(y ** min(outputs, 2) for y in m.box.outputs.values()))
    return m


def solve(m, **options):
    return pyo.SolverFactory("tunable_sqp").solve(m, **options).solver


def on(cluster, m, **options):
    with cluster.as_the_clock():
        return solve(m, executor=cluster, **options)


def is_solved(found):
    return found.reason == "optimal" and found.summary.x == approx(CENTER, abs=1e-4)


@pytest.fixture(scope="module")
def alone():
    return solve(model()).simulations


@pytest.mark.parametrize(("workers", "sigma", "gain"), [(8, 0, 3), (32, 0, 4.5), (8, 1, 2)])
def test_workers_end_a_solve_sooner(alone, workers, sigma, gain):
    rng = np.random.default_rng(0)
    cluster = SimulatedCluster(workers, lambda: rng.lognormal(-(sigma**2) / 2, sigma))
    found = on(cluster, model())
    assert is_solved(found) and cluster.now <= alone / gain
    assert cluster.calls == found.simulations == len(found.runs["box"])


def test_two_workers_take_no_more_rounds_than_none():
    def rosenbrock():
        return model(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], start=(-1.2, 1.0), outputs=2)

    found = on(cluster := SimulatedCluster(2), rosenbrock())
    assert found.summary.x == approx([1, 1], abs=1e-5)
    assert cluster.now <= solve(rosenbrock()).simulations


def test_a_noisy_fit_with_a_worker_for_each_input():
    times, answer = np.linspace(0, 4, 12), np.array([1.0, 2.0, 0.7])

    def curve(x):
        return x[0] + x[1] * np.exp(-x[2] * times)

    def misfit(x):
        noise = np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1e-3, 1e-3, times.size)
        return curve(x) * (1 + noise) - curve(answer)

    found = on(SimulatedCluster(3), model(misfit, start=(2.0, 1.0, 1.5), outputs=times.size))
    assert found.summary.x == approx(answer, rel=0.02)


def test_a_straggler_holds_nothing_up(alone):
    numbers = count()
    cluster = SimulatedCluster(8, lambda: 1e4 if next(numbers) == 16 else 1.0)
    found = on(cluster, model())
    assert is_solved(found) and cluster.now < alone / 2
    assert found.runs["box"].columns()["failure"].count("The solve ended before this run did.") == 1


def test_a_jacobian_and_shorter_steps_run_beside_each_trial():
    found, one = on(cluster := SimulatedCluster(8), model(bowl, slope)), SimulatedCluster(1)
    assert is_solved(found) and is_solved(on(one, model(bowl, slope)))
    assert cluster.now < 0.7 * one.now


def test_an_average_keeps_the_workers_busy():
    shifts = np.random.default_rng(0).normal(0, 0.1, 256)
    mean = Average(lambda x, z: np.cosh(x[0] - z), shifts, lambda x, z: np.sinh(x - z))
    found = on(cluster := SimulatedCluster(32), model(None, start=(2.0,), surrogate=mean))
    assert found.reason == "optimal" and cluster.busy > 0.9 * 32 * cluster.now


def test_spare_runs_leave_max_evaluations_to_the_steps(alone):
    found = on(cluster := SimulatedCluster(32), model(), max_evaluations=2 * alone)
    assert is_solved(found) and cluster.calls <= 2 * alone


def test_an_executor_that_does_not_tell_is_told(alone):
    cluster = SimulatedCluster(8)
    cluster.num_workers = None
    assert is_solved(on(cluster, model(), workers=8)) and cluster.now <= alone / 3


def test_workers_that_come_later_are_used(alone):
    cluster = SimulatedCluster(8)
    cluster.num_workers = 1
    found = on(cluster, model(), callback=lambda _: setattr(cluster, "num_workers", 8))
    assert is_solved(found) and cluster.now < alone / 2


class Preempted(SimulatedCluster):
    """Loses the calls for which ``is_lost(number, x)``, in the two ways that executors do."""

    def __init__(self, is_lost):
        super().__init__(4)
        self.is_lost, self.numbers = is_lost, count()

    def submit(self, fn, x):
        if not self.is_lost(number := next(self.numbers), x):
            return super().submit(fn, x)
        future = Future()
        future.cancel() if number % 2 else future.set_exception(BrokenExecutor())
        return future


def test_a_lost_call_is_made_again():
    found = on(Preempted(lambda number, x: number % 5 == 0), model())
    assert is_solved(found) and found.failures == 0


def test_a_point_that_kills_every_worker_is_a_failed_run():
    found = on(Preempted(lambda number, x: x[0] > 3.1), model())
    assert is_solved(found)
    assert any("lost its worker 3 times" in why for why in found.runs["box"].columns()["failure"])


def test_every_true_call_leaves_the_solving_thread(solver_name):
    def elsewhere(function):
        def call(*arguments):
            assert threading.current_thread() is not threading.main_thread()
            return function(*arguments)

        return call

    hessian = elsewhere(lambda x, weights: weights[0] * np.diag(np.cosh(x - CENTER)))
    m = model(elsewhere(bowl), elsewhere(slope), hessian=hessian)
    with ThreadPoolExecutor(1) as pool:
        assert is_solved(pyo.SolverFactory(solver_name).solve(m, executor=pool).solver)


def test_what_cannot_be_sent_to_a_pool_stays_here():
    def hessian(x, weights):
        return LinearOperator((1, 1), lambda v: weights[0] * np.cosh(x) * v)

    cheap = LowFidelity(lambda x: np.cosh(1.1 * x))
    with ProcessPoolExecutor(1) as pool:
        for more in ({"hessian": hessian}, {"surrogate": cheap}):
            m = model(np.cosh, np.sinh, start=(1.0,), **more)
            assert solve(m, executor=pool).summary.x == approx([0], abs=1e-5)


@pytest.fixture(scope="module")
def dask():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=3, scheduler_kwargs=scheduler, **local
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client.get_executor()


def test_a_time_limit_keeps_the_runs_under_way_on_dask(dask, tmp_path):
    diary = tmp_path / "diary"
    diary.touch()

    def value(x):
        with diary.open("a") as file:
            file.write(".")
        time.sleep(0.6 if x[0] == 3 else 1.5)
        return x @ x

    found = solve(model(value), executor=dask, time_limit=0.5)
    assert found.reason == "time_limit"
    assert found.runs["box"].columns()["failure"] == [""] * len(diary.read_text())


def test_a_dask_worker_is_killed_during_a_solve(dask, tmp_path):
    center, solver = CENTER, os.getpid()

    def value(x):
        assert os.getpid() != solver
        if x[0] < 2.5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return np.sum(np.cosh(x - center))

    found = solve(model(value), executor=dask)
    assert is_solved(found) and found.failures == 0 and (tmp_path / "killed").exists()
