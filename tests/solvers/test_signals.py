"""Ctrl-C and SIGTERM end a solve with its best point, and with its programs."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tunable import EvaluationError, ExternalProgram, TunableBlock


def model(value, jacobian=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=3.0)
    m.box = TunableBlock(m.x, ["y"], value, jacobian)
    m.cost = pyo.Objective(expr=m.box.outputs["y"])
    return m


def solve(m, **options):
    return pyo.SolverFactory("tunable_sqp").solve(m, **options).solver


def bowl(x):
    return np.sum(np.cosh(x - [1.0, 0.5]))


def slope(x):
    return np.sinh(x - [1.0, 0.5])


@pytest.fixture(autouse=True)
def users_handler():
    """It keeps a SIGTERM that the solver misses from ending the tests."""
    received = []

    def handler(*_):
        received.append(True)

    before = signal.signal(signal.SIGTERM, handler)
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGTERM, before) is handler and not received
    assert signal.signal(signal.SIGINT, interrupt) is signal.default_int_handler


def write(x, folder):
    np.savetxt(folder / "input", x)
    if bowl(x) < 2.001:
        (folder / "hang").touch()


def read(folder):
    return bowl(np.loadtxt(folder / "input"))


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    return False


@pytest.mark.parametrize(
    "pool",
    [
        nullcontext,
        lambda: ThreadPoolExecutor(1),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("fork")),
    ],
    ids=["alone", "threads", "processes"],
)
def test_sigterm_ends_the_program_and_loads_the_best_point(pool, tmp_path):
    text = f"if [ -e hang ]; then sleep 60 & echo $! > pid; kill -TERM {os.getpid()}; wait; fi"
    m = model(ExternalProgram(["sh", "-c", text], write, read, directory=tmp_path), slope)
    with pool() as executor:
        assert solve(m, executor=executor).reason == "interrupted"
    (pid,) = [file.read_text().strip() for file in tmp_path.glob("*/pid")]
    assert not is_running(pid) and 2.001 <= pyo.value(m.cost) < bowl(np.full(2, 3.0))


def test_a_worker_that_gets_sigterm_ends_its_program_first(tmp_path):
    program = ExternalProgram(
        ["sh", "-c", "echo $$ > pid; kill -TERM $PPID; exec sleep 60"], write, read, None, tmp_path
    )

    def work():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        program(np.ones(2))

    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    worker.join()
    assert worker.exitcode == -signal.SIGTERM
    assert not is_running(next(tmp_path.glob("*/pid")).read_text().strip())


def test_a_launcher_under_a_shell_gets_its_grace(tmp_path):
    launcher = "trap 'sleep 0.1; touch cleaned; exit' TERM; sleep 60 & wait"
    command = ["sh", "-c", 'sh -c "$0"; true', launcher]
    with pytest.raises(EvaluationError, match="timed out"):
        ExternalProgram(command, write, read, timeout=0.5, directory=tmp_path)(np.ones(2))
    assert list(tmp_path.glob("*/cleaned"))


class Interrupting:
    """A number at whose conversion Ctrl-C is pressed."""

    def __DM__(self):
        signal.raise_signal(signal.SIGINT)
        return casadi.DM(1.0)


def test_ctrl_c_while_casadi_converts_an_argument():
    def value(x):
        if x[0] < 2:
            casadi.sin(Interrupting())
            time.sleep(60)
        return bowl(x)

    assert solve(model(value, slope)).reason == "interrupted"


def test_ctrl_c_that_a_callback_swallows():
    def value(x):
        with suppress(BaseException):
            if x[0] < 2:
                signal.raise_signal(signal.SIGINT)
        return bowl(x)

    assert solve(model(value, slope)).reason == "interrupted"


def test_the_handlers_return_after_a_bug():
    with pytest.raises(KeyError):
        solve(model(lambda x: {}["mesh"]))
