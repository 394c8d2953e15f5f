import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from pyomo_tunable import TunableBlock


class Valley:
    """A curved valley inside a disc, with its optimum from SciPy."""

    def __init__(self):
        inside = {"type": "ineq", "fun": lambda x: 1.5 - x @ x}
        found = minimize(lambda x: self.value(x)[0], [1, 1], constraints=inside, tol=1e-14)
        self.optimum = pytest.approx(found.x, abs=1e-6)

    def value(self, x):
        return np.array([10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x @ x])

    def jacobian(self, x):
        bend = 20 * (x[1] - x[0] ** 2)
        return np.array([[-2 * x[0] * bend - 2 * (1 - x[0]), bend], 2 * x])

    def model(self, **callbacks):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(-1.2, 2), initialize={0: -1.2, 1: 1.0})
        m.box = TunableBlock(m.x, ["depth", "radius"], **callbacks)
        m.depth = pyo.Objective(expr=m.box.outputs["depth"])
        m.disc = pyo.Constraint(expr=m.box.outputs["radius"] <= 1.5)
        return m

    def solve(self, **callbacks):
        summary = pyo.SolverFactory("tunable_sqp").solve(self.model(**callbacks)).solver.summary
        assert summary.reason == "optimal" and summary.x == self.optimum
        return summary


@pytest.fixture(scope="session")
def valley():
    return Valley()


@pytest.fixture(scope="session")
def example():
    """Loads a file of examples/ by name."""
    folder = Path(__file__).parents[2] / "examples"
    return lambda name: SimpleNamespace(**runpy.run_path(str(folder / f"{name}.py")))
