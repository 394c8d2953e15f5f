import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tunable import Surrogate, TunableBlock


class Counted:
    """A callback that remembers the points at which it was called."""

    def __init__(self, function):
        self.function = function
        self.points = []

    def __call__(self, x, *more):
        self.points.append(tuple(x))
        return self.function(x, *more)


def disc_value(x):
    return np.array([(x[0] - 3) ** 2 + (x[1] - 4) ** 2, x @ x])


def disc_jacobian(x):
    return np.array([2 * (x - [3, 4]), 2 * x])


def disc_hessian(x, weights):
    return 2 * weights.sum() * np.eye(2)


def disc_surrogate(request):
    """Off by the cube of the distance from the iterate, and honest about it."""
    center = request.x
    if request.exact is not None:
        request.exact.value(center)
    return Surrogate(
        value=lambda x: disc_value(x) + 0.01 * ((x - center) ** 3).sum(),
        jacobian=lambda x: disc_jacobian(x) + 0.03 * (x - center) ** 2,
        error=lambda x: 0.01 * (np.abs(x - center) ** 3).sum() * np.ones(2),
    )


@pytest.fixture
def counted():
    return Counted


@pytest.fixture
def disc():
    """Makes a model of the point of the unit disc nearest to (3, 4).

    The answer is (0.6, 0.8), with objective 16 and dual -4. ``True`` selects a stock callback.
    """
    stock = {
        "value": disc_value,
        "jacobian": disc_jacobian,
        "hessian": disc_hessian,
        "surrogate": disc_surrogate,
    }

    def make(**given):
        given = {"value": True, "jacobian": True} | given
        callbacks = {name: stock[name] if it is True else it for name, it in given.items()}
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], initialize={0: 0.5, 1: -0.25})
        m.box = TunableBlock(inputs=m.x, outputs=["distance", "radius"], **callbacks)
        m.cost = pyo.Objective(expr=m.box.outputs["distance"])
        m.inside = pyo.Constraint(expr=m.box.outputs["radius"] <= 1)
        return m

    def is_solved(m):
        return [m.x[0].value, m.x[1].value] == pytest.approx([0.6, 0.8], abs=1e-5)

    make.is_solved = is_solved
    make.__dict__.update(stock)
    return make


@pytest.fixture(params=["tunable_sqp", "tunable_ipopt"])
def solver_name(request):
    return request.param


@pytest.fixture
def solve(solver_name):
    """Solves a model with each of the solvers, and insists on an optimal end."""

    def run(model, **keywords):
        results = pyo.SolverFactory(solver_name).solve(model, **keywords)
        assert pyo.check_optimal_termination(results), results.solver.message
        return results

    return run
