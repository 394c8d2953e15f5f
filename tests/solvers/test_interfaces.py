"""Options, results and stops, in Pyomo's two solver interfaces."""

import io
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pytest import approx

from pyomo_tunable import CheckpointError, EvaluationError
from pyomo_tunable.checkpoint import Checkpoint
from pyomo_tunable.result import Status
from pyomo_tunable.solvers.outcome import TERMINATIONS

LENIENT = {"raise_exception_on_nonoptimal_result": False}


def test_every_status_has_pyomos_words():
    assert set(TERMINATIONS) == set(Status)


def test_options_come_from_every_side_and_the_nearest_wins(solver_name, disc):
    def iterations(solver, **keywords):
        return solver.solve(disc(), **keywords).solver.iterations

    assert iterations(pyo.SolverFactory(solver_name, options={"max_iter": 1})) == 1
    solver = pyo.SolverFactory(solver_name, max_iter=0, solver_io=None)
    assert iterations(solver) == 0
    solver.options.max_iter = 1
    assert iterations(solver, options={"max_iter": 2}) == 2
    assert iterations(solver, options={"max_iter": 2}, max_iter=3) == 3
    assert iterations(solver, options="max_iter=2") == 2
    assert iterations(solver, options_string="max_iter=2 tol=1e-6") == 2
    assert iterations(solver) == 1
    solver.set_options("max_iter=2")
    assert iterations(solver) == 2
    solver.options = {"max_iter": 0}
    assert iterations(solver) == 0


def test_options_in_the_new_interface(solver_name, disc):
    def iterations(**keywords):
        return solver.solve(disc(), **keywords).extra_info.iterations

    solver = SolverFactory(solver_name, max_iter=1, **LENIENT)
    assert iterations(solver_options={"max_iter": 2}) == iterations(options={"max_iter": 2}) == 2
    assert iterations() == 1
    solver.config.solver_options["max_iter"] = 2
    assert (iterations(max_iter=3), iterations()) == (3, 2)
    with pytest.raises(ValueError, match="'tol' must be a positive number, not -1"):
        iterations(tol=-1)
    with pytest.raises(ValueError, match="Did you mean 'load_solutions'"):
        iterations(load_solution=False)


def test_callbacks_and_executors_are_stored_as_they_are(solver_name, disc):
    seen = []
    with ThreadPoolExecutor(2) as pool:
        solver = SolverFactory(solver_name, executor=pool)
        solver.config.solver_options["callback"] = lambda iteration: seen.append(iteration)
        results = solver.solve(disc(jacobian=None))
    assert results.solver_config.executor is pool
    assert len(seen) == len(results.extra_info.history) > 1


def test_keywords_that_wrappers_pass_to_any_solver(solve, disc, tmp_path, capsys):
    results = solve(
        disc(),
        tee=False,
        keepfiles=False,
        symbolic_solver_labels=True,
        warmstart=True,
        solver_io=None,
        timelimit=None,
        io_options={},
        report_timing=True,
        suffixes=["dual"],
        load_solutions=False,
        logfile=tmp_path / "run.log",
    )
    assert results.solution.constraint["inside"]["Dual"] == approx(-4)
    assert "EXIT: optimal" in (tmp_path / "run.log").read_text()
    assert capsys.readouterr().out.count("\n") == 1


def test_nothing_is_printed_unasked_or_left_behind(solver_name, disc, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    m, solver = disc(), pyo.SolverFactory(solver_name)

    def state():
        names = [c.name for c in m.component_objects(descend_into=(pyo.Block, m.box.ctype))]
        return names, set(vars(m)), set(vars(m.box)), dict(solver.options), solver.config.value()

    before = state()
    solver.solve(m, options={"tol": 1e-6}, timelimit=100, callback=lambda iteration: None)
    assert state() == before and not m.solutions.symbol_map
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


def test_legacy_results_print_write_and_pickle(solve, disc):
    m = disc()
    results = solve(m)
    assert f"Simulations: {results.solver.simulations}" in str(results)
    assert "<table" in results._repr_html_()
    assert len(pickle.loads(pickle.dumps(results)).solver.history) == len(results.solver.history)
    m.solutions.store_to(results)
    results.write(ostream=(text := io.StringIO()), format="json")
    written = json.loads(text.getvalue())
    assert written["Solver"][0]["Reason"] == "optimal"
    assert written["Solution"][1]["Variable"]["x[1]"]["Value"] == approx(0.8)


def test_new_results_carry_counts_history_and_log(solver_name, disc, counted):
    value, stream = counted(disc.value), io.StringIO()
    m = disc(value=value)
    results = SolverFactory(solver_name).solve(m, tee=stream)
    info = results.extra_info
    assert disc.is_solved(m) and results.incumbent_objective == approx(16)
    assert (info.simulations, info.reason, info.verified) == (len(value.points), "optimal", True)
    assert info.history.columns(variables=True)["x:x[1]"][-1] == approx(0.8)
    assert results.solver_log == stream.getvalue() and str(results) in results.solver_log
    assert results.solution_loader.get_duals()[m.inside] == approx(-4)


def interrupt_at_fourth_call(function):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return function(x)

    return interrupted


STOPS = {
    "iteration_limit": ({"max_iter": 2}, "maxIterations"),
    "evaluation_limit": ({"max_evaluations": 3}, "maxEvaluations"),
    "user_stop": ({"callback": lambda iteration: iteration.number == 1}, "userInterrupt"),
    "interrupted": ({}, "userInterrupt"),
}


@pytest.mark.parametrize("reason", STOPS)
@pytest.mark.parametrize("load", [True, False])
def test_a_stop_keeps_the_point_and_the_history(solver_name, disc, reason, load):
    options, condition = STOPS[reason]
    m = disc(value=interrupt_at_fourth_call(disc.value) if reason == "interrupted" else True)
    results = pyo.SolverFactory(solver_name).solve(m, load_solutions=load, **options)
    if not load:
        m.solutions.load_from(results)
    info, x = results.solver, [m.x[0].value, m.x[1].value]
    assert (info.reason, str(info.termination_condition)) == (reason, condition)
    assert (
        not pyo.check_optimal_termination(results) and Status[reason.upper()].value in info.message
    )
    assert x in [iteration.x.tolist() for iteration in info.history]
    assert m.box.outputs["distance"].value == approx((x[0] - 3) ** 2 + (x[1] - 4) ** 2)


def test_no_time_means_no_simulation(solver_name, disc):
    info = pyo.SolverFactory(solver_name).solve(disc(), timelimit=0).solver
    assert (str(info.termination_condition), info.simulations) == ("maxTimeLimit", 0)


def test_the_new_interface_raises_for_a_stop_but_loses_nothing(solver_name, disc):
    m = disc()
    with pytest.raises(NoOptimalSolutionError, match="max_iter was reached") as raised:
        SolverFactory(solver_name).solve(m, max_iter=3)
    results = raised.value.results
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert m.x[0].value == results.extra_info.summary.x[0] != 0.5


def test_infeasible_and_unbounded_models(solver_name, disc):
    m = disc(hessian=True)
    m.outside = pyo.Constraint(expr=m.x[0] >= 2)
    results = SolverFactory(solver_name).solve(m, **LENIENT)
    assert results.termination_condition is TerminationCondition.locallyInfeasible
    assert results.solution_status is SolutionStatus.infeasible
    assert results.incumbent_objective is None
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=-m.x)
    assert pyo.SolverFactory(solver_name).solve(m).solver.reason == "unbounded"


def test_a_simulator_that_fails_at_the_start(solver_name, disc, caplog):
    def diverges(x):
        raise EvaluationError("no convergence")

    info = pyo.SolverFactory(solver_name).solve(disc(value=diverges)).solver
    assert info.reason == "start_failed" and "no convergence" in info.message
    assert "no convergence" in caplog.text


def test_a_checkpoint_answers_a_second_solve(solve, disc, counted, tmp_path):
    first = solve(disc(), checkpoint=tmp_path / "run").solver
    value = counted(disc.value)
    m = disc(value=value)
    second = solve(m, checkpoint=tmp_path / "run").solver
    assert disc.is_solved(m) and not value.points and second.restored == first.simulations
    with pytest.raises(CheckpointError):
        solve(disc(identity="a finer mesh"), checkpoint=tmp_path / "run")


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_full_disk_raises_after_loading(solver_name, factory, disc, tmp_path, monkeypatch):
    written = []

    def append(self, record):
        written.append(record)
        if len(written) > 8:
            raise CheckpointError("No space left on device.")

    monkeypatch.setattr(Checkpoint, "append", append)
    m = disc()
    with pytest.raises(CheckpointError, match="No space left"):
        factory(solver_name).solve(m, checkpoint=tmp_path / "run", **LENIENT)
    assert m.x[0].value != 0.5 and m.box.outputs["distance"].value is not None


def test_the_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "from pyomo_tunable import TunableObjective\n"
        "model = pyo.ConcreteModel()\n"
        "model.x = pyo.Var(initialize=0)\n"
        "model.f = TunableObjective(model.x, value=lambda x: (x[0] - 3) ** 2)\n"
        "model.c = pyo.Constraint(expr=model.x <= 2)\n"
    )
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=tunable_sqp"]
    command += ["--solver-options=tol=1e-8", "--solver-suffix=dual", "--stream-solver"]
    command += ["--results-format=json", "model.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "EXIT: optimal" in run.stdout, run.stdout + run.stderr
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Variable"]["x"]["Value"] == approx(2)
    assert solution["Constraint"]["c"]["Dual"] == approx(-2)


def test_two_ranks_agree_and_one_of_them_writes(environment, tmp_path):
    (tmp_path / "ranks.py").write_text(
        """
import pyomo.environ as pyo
from mpi4py.MPI import COMM_WORLD as comm
from pyomo_tunable import TunableObjective

for name in ("tunable_sqp", "tunable_ipopt"):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    value = lambda x: comm.allreduce((x[0] - 2 * comm.rank) ** 2)
    m.f = TunableObjective(m.x, value=value, comm=comm)
    pyo.SolverFactory(name).solve(m, tee=True, logfile=f"{name}-{comm.rank}.log")
    assert abs(m.x.value - 1) < 1e-5 and len(set(comm.allgather(m.x.value))) == 1
"""
    )
    command = ["mpiexec", "--oversubscribe", "-n", "2", sys.executable, "ranks.py"]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    assert (run.returncode, run.stdout.count("EXIT: optimal")) == (0, 2), run.stderr
    logs = sorted(path.name for path in tmp_path.glob("*.log"))
    assert logs == ["tunable_ipopt-0.log", "tunable_sqp-0.log"]
