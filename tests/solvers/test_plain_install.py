import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError

from pyomo_tunable import compare
from pyomo_tunable.solvers.ipopt import driver

SCRIPT = """
import sys
for name in ("cyipopt", "firedrake", "mpi4py"):
    sys.modules[name] = None
import pyomo.environ as pyo
from pyomo.contrib.pynumero.asl import AmplInterface
from pyomo_tunable import TunableObjective, compare
m = pyo.ConcreteModel()
m.x = pyo.Var()
m.f = TunableObjective(m.x, value=lambda x: (x[0] - 2) ** 2)
assert not compare(m).unavailable
for name in ("tunable_sqp", "tunable_ipopt"):
    m.x.value = 0
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m, tee=True))
    print("solved", round(m.x.value, 4))
assert not AmplInterface.available()
"""


def test_both_solvers_work_without_cyipopt_asl_or_firedrake(monkeypatch):
    monkeypatch.delenv("LD_LIBRARY_PATH")
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (run.returncode, run.stdout.count("solved 2.0")) == (0, 2), run.stderr
    assert "tunable_ipopt (IPOPT 3." in run.stdout and "CasADi's wheel" in run.stdout


def test_a_missing_ipopt_says_what_to_install(disc, monkeypatch):
    monkeypatch.setattr(driver, "binding", lambda: None)
    assert not pyo.SolverFactory("tunable_ipopt").available(exception_flag=False)
    assert list(compare(disc()).unavailable) == ["tunable_ipopt"]
    with pytest.raises(ApplicationError, match="pip install cyipopt"):
        pyo.SolverFactory("tunable_ipopt").solve(disc())
