"""Solves of every kind of block are cut off and resumed, with and without workers."""

import errno
import fcntl
import sqlite3
import tracemalloc
from collections import Counter
from contextlib import closing, nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from benchmarks.workers.clock import SimulatedCluster
from pyomo_tunable import (
    AtTolerance,
    Average,
    CheckpointError,
    EvaluationError,
    Levels,
    LowFidelity,
    Surrogate,
    TunableBlock,
)
from pyomo_tunable.checkpoint import Checkpoint
from pyomo_tunable.checkpoint.container import Container
from pyomo_tunable.checkpoint.entries import as_entry
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.record import Record
from pyomo_tunable.settings import Settings

CENTER = np.array([1.0, 2.0, 3.0])
ANSWER = CENTER - 0.5
WORKERS = 4


def truth(x, shift=0.0):
    return np.array([np.sum(np.cosh(x - CENTER - shift)), x.sum()])


def slopes(x, shift=0.0):
    return np.array([np.sinh(x - CENTER - shift), np.ones(3)])


def failing(x):
    if x[0] < 0.2 or x[2] > 2.9:
        raise EvaluationError("diverged")
    return truth(x)


def parabolas(request):
    center, value, jacobian = request.x, request.exact.value, request.exact.jacobian
    value, jacobian, bend = value(center), jacobian(center), np.array([0.5, 0.0])
    return Surrogate(
        lambda x: value + jacobian @ (x - center) + bend * np.sum((x - center) ** 2),
        lambda x: jacobian + 2 * np.outer(bend, x - center),
        lambda x: bend * np.sum((x - center) ** 2),
    )


# The arguments of a block, given a function that makes a callback expensive.
KINDS = {
    "values": lambda paid: {"value": paid(truth)},
    "failing": lambda paid: {"value": paid(failing)},
    "jacobian": lambda paid: {"value": paid(truth), "jacobian": paid(slopes)},
    "both": lambda paid: {"value": paid(lambda x: (truth(x), slopes(x))), "jacobian": True},
    "builder": lambda paid: {
        "value": paid(truth),
        "jacobian": paid(slopes),
        "surrogate": parabolas,
    },
    "low fidelity": lambda paid: {
        "value": paid(truth),
        "surrogate": LowFidelity(paid(lambda x: truth(x, 0.1)), cost=0.2),
    },
    "tolerance": lambda paid: {
        "surrogate": AtTolerance(
            paid(lambda x, tol: (truth(x) + tol, slopes(x), tol)), cost=lambda tol: tol**-0.5
        )
    },
    "levels": lambda paid: {"surrogate": Levels(paid(truth), [0.1, 0.01, 0.0], [1, 4, 16])},
    "average": lambda paid: {
        "surrogate": Average(paid(truth), np.linspace(-0.3, 0.3, 16), paid(slopes))
    },
}


class Killed(BaseException):
    """Stands for SIGKILL: the checkpoint takes nothing after it."""


class Script:
    """A user's script, which is run again and again. ``calls`` are those of all its lives."""

    def __init__(self, path, kind="values", workers=0):
        self.path, self.kind, self.workers = path, kind, workers
        self.calls, self.rng, self.is_out = [], np.random.default_rng(0), lambda: False

    def paid(self, function):
        def call(x, *more):
            self.calls.append((function.__code__, *x, *more))
            if self.is_out():
                raise EvaluationError("no licence")
            return function(x, *more)

        return call

    def run(self, killed_at_write=None, limit=4.5, **options):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(-2, 5), initialize=2.0)
        m.box = TunableBlock(m.x, ["cost", "sum"], **KINDS[self.kind](self.paid))
        m.cost = pyo.Objective(expr=m.box.outputs["cost"])
        m.limit = pyo.Constraint(expr=m.box.outputs["sum"] <= limit)
        cluster = self.workers and SimulatedCluster(self.workers, self.rng.lognormal)
        with (
            pytest.MonkeyPatch.context() as patch,
            cluster.as_the_clock() if cluster else nullcontext(),
        ):
            writes, append = [], Container.append

            def append_while_alive(container, entry):
                if len(writes) == killed_at_write:
                    raise Killed
                container._database.execute("PRAGMA synchronous = OFF")
                writes.append(append(container, entry))

            patch.setattr(Container, "append", append_while_alive)
            solver = pyo.SolverFactory("tunable_sqp")
            try:
                results = solver.solve(m, checkpoint=self.path, executor=cluster or None, **options)
            except Killed:
                return None
            self.writes = len(writes)
            return results.solver.summary

    def repeats(self):
        return sum(count - 1 for count in Counter(self.calls).values())


@pytest.mark.parametrize("workers", [0, WORKERS])
@pytest.mark.parametrize("kind", KINDS)
def test_a_kill_repeats_only_the_runs_under_way(tmp_path, kind, workers):
    whole, script = (
        Script(tmp_path / "whole", kind, workers),
        Script(tmp_path / "cut", kind, workers),
    )
    reference = whole.run()
    assert whole.repeats() == 0
    for _ in range(2):
        before = script.repeats()
        assert script.run(killed_at_write=script.rng.integers(1, whole.writes // 3 + 2)) is None
        assert script.repeats() - before <= max(workers, 1)
    resumed, spent = script.run(), len(script.calls)
    assert resumed.reason == "optimal" and resumed.x == approx(ANSWER, abs=1e-3)
    assert script.repeats() <= 2 * max(workers, 1)
    if not workers:
        assert set(script.calls) == set(whole.calls) and resumed.x.tolist() == reference.x.tolist()
    again = script.run()
    assert len(script.calls) == spent and again.x.tolist() == resumed.x.tolist()


def test_a_solve_cut_five_runs_before_its_end_makes_five(tmp_path):
    total, script = Script(tmp_path / "whole").run().simulations, Script(tmp_path / "cut")
    script.run(max_evaluations=total - 5)
    resumed = script.run()
    assert (resumed.simulations - resumed.restored, len(script.calls)) == (5, total)


@pytest.mark.parametrize(("first", "second"), [(0, WORKERS), (WORKERS, 0), (WORKERS, 9)])
@pytest.mark.parametrize("kind", ["values", "jacobian"])
def test_a_finished_solve_makes_no_run_on_other_workers(path, kind, first, second):
    Script(path, kind, first).run()
    again = Script(path, kind, second)
    assert again.run().reason == "optimal" and not again.calls


@pytest.mark.parametrize("workers", [0, WORKERS])
def test_a_solve_that_built_on_another_is_retraced_too(path, workers):
    script = Script(path, workers=workers)
    script.run()
    changed, spent = script.run(limit=3), len(script.calls)
    assert changed.x == approx(CENTER - 1, abs=1e-3) and script.repeats() == 0
    assert script.run(limit=3).x.tolist() == changed.x.tolist() and len(script.calls) == spent


@pytest.mark.parametrize("workers", [0, WORKERS])
@pytest.mark.parametrize(
    ("kind", "sound"),
    [("values", 0), ("values", 2), ("values", 9), ("jacobian", 4), ("levels", 12)],
)
def test_an_outage_is_not_replayed(path, kind, sound, workers):
    script = Script(path, kind, workers)
    script.is_out = lambda: len(script.calls) > sound
    assert script.run().reason != "optimal"
    script.is_out = lambda: False
    mended, spent = script.run(), len(script.calls)
    assert mended.reason == "optimal" and mended.x == approx(ANSWER, abs=1e-3)
    assert script.run().reason == "optimal" and len(script.calls) == spent


def test_stored_jacobians_stay_on_disk_until_they_are_used(path, disc):
    problem = disc.problem(output_names=[f"y{i}" for i in range(20_000)])
    jacobian, count = np.ones((20_000, 2)), 30
    with Checkpoint(path, problem) as checkpoint:
        for i in range(count):
            x = np.full(2, float(i))
            checkpoint.append(Record("box", "jacobian", x, x[:0], {"result": i * jacobian}))
    tracemalloc.start()
    with open_boxes(problem, Settings(checkpoint=path), np.ones(2)) as ((box,), _):
        assert (box.jacobian(np.ones(2)) == jacobian).all()
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < count * jacobian.nbytes / 2


@pytest.mark.parametrize("code", ["SQLITE_BUSY", "SQLITE_IOERR_LOCK"])
def test_a_file_system_without_locks_is_named(path, monkeypatch, code):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def fail(*_, **__):
        error = sqlite3.OperationalError("database is locked")
        error.sqlite_errorname = code
        raise error

    monkeypatch.setattr(fcntl, "lockf", refuse)
    monkeypatch.setattr(Container, "_lock_or_create", fail)
    with pytest.raises(CheckpointError, match="file system without POSIX locks"):
        Script(path).run()


def test_a_knob_goes_on_from_the_first_release_s_runs(path):
    """That release stored its runs at whatever tolerances it had asked for."""
    script = Script(path, "tolerance")
    script.run(max_evaluations=0)
    with closing(Container(path, first=None)) as file:
        for x, tolerance in [(np.full(3, 2.0), 1e-3), (ANSWER + 1e-3, 2.7e-6)]:
            arrays = {"value": truth(x), "jacobian": slopes(x), "error": np.full(2, tolerance)}
            file.append(as_entry(Record("box", "call", x, np.array([tolerance]), arrays)))
    resumed, spent = script.run(), len(script.calls)
    assert resumed.reason == "optimal" and resumed.x == approx(ANSWER, abs=1e-4)
    assert all(call[1:4] == approx(ANSWER, abs=0.01) and call[4] < 1e-5 for call in script.calls)
    assert script.run().x.tolist() == resumed.x.tolist() and len(script.calls) == spent
