"""``ExternalProgram``, with small shell scripts as the programs."""

import os
import pickle
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tunable import EvaluationError, ExternalProgram, TunableObjective

BOWL = ["awk", '{sum += ($1 - NR)^2} END {printf "%.17g", sum}', "x"]


def write(x, folder):
    np.savetxt(folder / "x", x)


def read(folder):
    return float((folder / "stdout").read_text())


def script(text, **keywords):
    return ExternalProgram(["sh", "-c", text], write, read, **keywords)


def model(program):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=0.5)
    m.cost = TunableObjective(m.x, program)
    return m


def test_each_run_of_a_solve_has_its_own_folder(tmp_path):
    program = ExternalProgram(BOWL, write, read, directory=tmp_path / "runs")
    m = model(pickle.loads(pickle.dumps(program)))
    with ThreadPoolExecutor(3) as pool:
        summary = pyo.SolverFactory("tunable_sqp").solve(m, executor=pool).solver.summary
    assert summary.x == pytest.approx([1, 2, 3], abs=1e-5)
    inputs = {(folder / "x").read_text() for folder in (tmp_path / "runs").iterdir()}
    assert len(inputs) == summary.simulations


def test_arguments_are_text_and_temporary_folders_go(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    text = "$HOME; echo * `id`"
    program = ExternalProgram(["echo", text], write, lambda folder: (folder / "stdout").read_text())
    assert program(np.ones(1)) == text + "\n"
    assert list(tmp_path.iterdir()) == []


def test_a_relative_executable_is_found_from_the_run_s_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("simulate").write_text("#!/bin/sh\necho 4")
    Path("simulate").chmod(0o755)
    assert ExternalProgram(["./simulate"], write, read)(np.ones(1)) == 4


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("echo 1; exit 3", "exited with code 3"),
        ("kill -9 $$", "signal 9"),
        ("true", "left no result .ValueError in read"),
    ],
)
def test_a_failure_quotes_the_end_of_stderr(ending, cause):
    program = script(rf"seq 9999 >&2; printf 'mesh \377 is tangled\n' >&2; {ending}")
    with pytest.raises(EvaluationError, match=f"{cause}.*9999 . mesh . is tangled") as raised:
        program(np.ones(1))
    assert len(str(raised.value)) < 1500
    results = pyo.SolverFactory("tunable_sqp").solve(model(program))
    assert results.solver.reason == "start_failed" and "is tangled" in results.solver.message


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_a_time_out_ends_children_orphans_and_other_sessions(tmp_path):
    note = "echo $! >> pids"
    text = f"trap '' TERM; sleep 60 & {note}; (sleep 60 & {note}); setsid sleep 60 & {note}; wait"
    with pytest.raises(EvaluationError, match="timed out after 1.5 s"):
        script(text, timeout=1.5, directory=tmp_path)(np.ones(1))
    pids = next(tmp_path.glob("*/pids")).read_text().split()
    for _ in range(100):
        time.sleep(0.05 * any(map(is_running, pids)))
    assert list(map(is_running, pids)) == [False] * 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"command": ["no-such-simulator"]}, FileNotFoundError, "no-such-simulator"),
        ({"command": [os.devnull]}, FileNotFoundError, "may not be executed"),
        ({"command": "ngspice -b circuit.cir"}, TypeError, "list of arguments"),
        ({"command": ["sleep", 1]}, TypeError, "text or a path"),
        ({"read": "out.txt"}, TypeError, "functions"),
        ({"timeout": 0}, ValueError, "timeout"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, error, message):
    with pytest.raises(error, match=message):
        ExternalProgram(**{"command": ["true"], "write": write, "read": read} | arguments)
