"""Real processes are killed, and the same script goes on from their checkpoints."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from pyomo_tunable import CheckpointError, Surrogate, TunableBlock
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.record import Record

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def lives(tmp_path_factory):
    command = [sys.executable, HERE / "lives.py", tmp_path_factory.mktemp("lives")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def optimum(disc):
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    found = minimize(
        lambda x: disc.value(x)[0] + x[0] ** 2 / 10, [0, 0], constraints=inside, tol=1e-13
    )
    return pytest.approx(found.x, abs=1e-6)


@pytest.mark.parametrize("kind", ["exact", "differences", "stateless", "stateful", "tolerance"])
def test_each_kill_costs_only_the_call_under_way(lives, optimum, kind):
    run = lives[kind]
    *killed, resumed, finished = run["ends"]
    assert killed == [{"signal": "SIGKILL"}] * 3
    assert resumed["status"] == "OPTIMAL" and resumed["x"] == optimum
    assert resumed == finished == run["reference"]
    assert set(run["calls"]) == set(run["whole"])
    assert len(run["calls"]) == len(run["whole"]) + 3


@pytest.mark.parametrize("where", ["torn header", "torn record"])
def test_a_death_in_the_middle_of_a_write_is_rolled_back(lives, where):
    run = lives[where]
    assert run["ends"] == [{"signal": "SIGXFSZ"}, lives["stateful"]["reference"]]
    assert run["size"] % 4096, "the file was not left with part of a page"
    assert len(run["calls"]) <= len(lives["stateful"]["whole"]) + 1


def test_a_kill_at_any_moment_keeps_every_finished_record(lives):
    before = 0
    for life in lives["appending"]:
        assert life["numbers"] == list(range(len(life["numbers"])))
        assert len(life["numbers"]) - before - life["announced"] in (0, 1)
        before = len(life["numbers"])


def test_a_full_disk_ends_the_solve_with_its_point_and_a_sound_file(lives):
    stopped, resumed = lives["full disk"]["ends"]
    assert stopped["status"] == "CHECKPOINT_FAILED" and np.isfinite(stopped["x"]).all()
    assert stopped["x"] != [-1, -0.5]
    assert "full disk' cannot be written" in stopped["message"]
    assert resumed == lives["stateful"]["reference"]
    assert len(lives["full disk"]["calls"]) <= len(lives["stateful"]["whole"]) + 1


def test_the_lock_lives_and_dies_with_the_run_and_not_its_workers(lives):
    second, third = lives["two runs"]
    assert "in use by another run" in second["refused"]
    assert third == lives["exact"]["reference"]


def test_a_retraced_step_keeps_its_stored_point_once_that_is_used_up():
    origin, stored, no_key = np.zeros(2), np.ones(2), np.empty(0)
    memory = Memory(None, [Record("box", "value", stored, no_key, {"result": stored})], None)
    memory.restore("value", stored, no_key)
    assert memory.nearest_stored(origin, stored + 1e-13).tolist() == [1, 1]
    assert memory.nearest_stored(stored, stored + 1e-13).tolist() == [1 + 1e-13] * 2


def pyomo_disc(disc, calls, radius=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds={0: (-2, 2), 1: (None, None)}, initialize={0: -1, 1: -0.5})
    m.box = TunableBlock(
        m.x, ["cost", "level"], lambda x: calls.append(x.tolist()) or disc.value(x), disc.jacobian
    )
    m.cost = pyo.Objective(expr=m.box.outputs["cost"] + 0.1 * m.x[0] ** 2)
    m.inside = pyo.Constraint(expr=m.box.outputs["level"] <= radius**2)
    return m


def test_a_pyomo_model_resumes_from_version_1(disc, path, optimum):
    shutil.copy(HERE / "version1.checkpoint", path)
    solver, calls = pyo.SolverFactory("tunable_sqp"), []
    m = pyomo_disc(disc, calls)
    results = solver.solve(m, checkpoint=path)
    assert [x.value for x in m.x.values()] == optimum
    assert [-1, -0.5] not in calls and results.solver.summary.restored == 1
    # The file was made with disc.value itself, and bytecode is compared within one Python only.
    warned = any("value function have changed" in text for text in results.solver.summary.warnings)
    assert warned == (sys.version_info[:2] == (3, 11))


def test_another_limit_builds_on_the_stored_runs(disc, path, optimum):
    solver, first, second = pyo.SolverFactory("tunable_sqp"), [], []
    solver.solve(pyomo_disc(disc, first, radius=1.05), checkpoint=path)
    m = pyomo_disc(disc, second)
    assert solver.solve(m, checkpoint=path).solver.restored > 0
    assert [x.value for x in m.x.values()] == optimum
    assert not any(x in first for x in second)


def test_a_checkpoint_deleted_during_the_run_is_noticed(disc, path, optimum):
    solver, m = pyo.SolverFactory("tunable_sqp"), pyomo_disc(disc, [])
    with pytest.raises(CheckpointError, match="deleted"):
        solver.solve(m, checkpoint=path, callback=lambda _: path.unlink())
    solver.solve(m, checkpoint=path)
    assert [x.value for x in m.x.values()] == optimum


def test_a_second_run_leaves_the_log_of_the_first_alone(disc, path):
    solver, log = pyo.SolverFactory("tunable_sqp"), path.with_suffix(".log")

    def intrude(iteration):
        before = log.read_bytes()
        with pytest.raises(CheckpointError, match="in use"):
            solver.solve(pyomo_disc(disc, []), checkpoint=path, logfile=log)
        assert log.read_bytes() == before

    solver.solve(pyomo_disc(disc, []), checkpoint=path, logfile=log, callback=intrude)
    with pytest.raises(ValueError, match="one file"):
        solver.solve(pyomo_disc(disc, []), checkpoint=path, logfile=path)


def test_a_saved_state_is_restored_only_after_the_builds_that_it_added_to(disc, path):
    class Builder:
        def __call__(self, request):
            return self.restore({"number": self.number(request)}, request)

        def number(self, request):
            return 0 if request.previous is None else request.previous.number + 1

        def save(self, surrogate):
            return {"number": np.array(surrogate.number)}

        def restore(self, state, request):
            assert state["number"] == self.number(request)
            surrogate = Surrogate(disc.value, disc.jacobian, lambda x: 0)
            surrogate.number = self.number(request)
            return surrogate

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0.5)
    m.box = TunableBlock(m.x, ["cost", "level"], disc.value, disc.jacobian, surrogate=Builder())
    m.cost = pyo.Objective(expr=m.box.outputs["cost"])
    for _ in range(2):  # the second solve starts at the last build of the first
        pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m, checkpoint=path))
