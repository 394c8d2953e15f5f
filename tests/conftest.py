import os
import sys
import zlib
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import nnls

from pyomo_tunable import Surrogate, TunableBlock, sqp
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.settings import Settings

# Pyomo looks for PyNumero's ASL library, which `make setup` builds, on this path.
os.environ["LD_LIBRARY_PATH"] = os.pathsep.join(
    filter(None, [os.path.join(sys.prefix, "lib"), os.environ.get("LD_LIBRARY_PATH")])
)
os.environ["MPLBACKEND"] = "Agg"
# PETSc would complain of pytest's options.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))


def fail_if_skipped(report):
    """A missing Firedrake or IPOPT must not pass for success."""
    if report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def environment():
    """os.environ lacks what this process's MPI has exported, which would confuse a child's."""
    return os.environ | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }


class Outputs:
    """The algebra of a problem that is one block: objective first, then the constraints."""

    def __init__(self, size, constraints):
        self.size, self.width = size, size + 1 + constraints

    def values(self, z):
        return z[self.size], z[self.size + 1 :]

    def derivatives(self, z):
        rows = sparse.eye_array(self.width - self.size, self.width, k=self.size, format="csr")
        return rows[[0]].toarray()[0], sparse.csc_array(rows[1:])

    def hessian(self, z, objective_weight, multipliers):
        return sparse.csc_array((self.width, self.width))


@pytest.fixture(scope="session")
def solve_box():
    """Solves: minimise output 0 of a block, with the other outputs within ``ranges``."""

    def solve(start, value=None, jacobian=None, *, hessian=None, surrogate=None, **options):
        start = np.array(start, dtype=float)
        ranges = np.array(options.pop("ranges", []), dtype=float).reshape(-1, 2)
        lower, upper = (np.zeros(start.size) + b for b in options.pop("bounds", (-np.inf, np.inf)))
        inputs = [f"x{i}" for i in range(start.size)]
        outputs = ["f"] + [f"c{i}" for i in range(len(ranges))]
        positions = np.arange(start.size)
        block = Block("box", positions, inputs, outputs, value, jacobian, hessian, surrogate)
        algebra = Outputs(start.size, len(ranges))
        problem = Problem(start, lower, upper, ranges[:, 0], ranges[:, 1], algebra, [block])
        return sqp.solve(problem, Settings(**options))

    return solve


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


class RandomProblem:
    """A smooth problem with a feasible point, bounds, equalities and inequalities."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(2, 7))
        equalities, inequalities = int(rng.integers(0, min(n, 3))), int(rng.integers(0, 3))
        count = 1 + equalities + inequalities
        self.linear = rng.normal(size=(count, n))
        self.waves = rng.normal(size=(count, n))
        root = rng.normal(size=(count, n, n))
        self.squares = root @ root.transpose(0, 2, 1) / n
        self.squares[0] += 0.2 * np.eye(n)
        self.squares[1:] *= 0.2
        inside = rng.uniform(-1, 1, n)
        levels = self.value(inside)[1:]
        self.ranges = np.array(
            [(v, v) if i < equalities else (-np.inf, v + 0.1) for i, v in enumerate(levels)]
        ).reshape(-1, 2)
        self.bounds = (np.where(rng.random(n) < 0.5, -1.0, -np.inf), np.full(n, 2.0))
        self.start = rng.uniform(-1, 2, n)

    def value(self, x):
        return self.linear @ x + self.squares @ x @ x / 2 + 0.3 * np.sin(self.waves @ x)

    def jacobian(self, x):
        return self.linear + self.squares @ x + 0.3 * np.cos(self.waves @ x)[:, None] * self.waves

    def surrogate(self, order, size=0.2, bound=1.0):
        """A builder whose error is size * distance**order, and which claims bound times that."""

        def build(request):
            def distance(x):
                return np.linalg.norm(x - request.x)

            def jacobian(x):
                slope = order * size * distance(x) ** (order - 2) * (x - request.x)
                return self.jacobian(x) + slope

            return Surrogate(
                value=lambda x: self.value(x) + size * distance(x) ** order,
                jacobian=jacobian,
                error=lambda x: bound * abs(size) * distance(x) ** order,
            )

        return build

    def is_solved_by(self, x):
        """A check of the first-order conditions that shares nothing with the solver's."""
        rows = np.vstack([np.eye(x.size), self.jacobian(x)[1:]])
        values = np.append(x, self.value(x)[1:])
        above = values - np.append(self.bounds[0], self.ranges[:, 0])
        below = np.append(self.bounds[1], self.ranges[:, 1]) - values
        normals = np.vstack([np.zeros(x.size), rows[above < 1e-5], -rows[below < 1e-5]])
        left = nnls(normals.T, self.jacobian(x)[0])[1]
        return min(above.min(), below.min()) > -1e-7 and left < 1e-5


@pytest.fixture(scope="session")
def random_problem():
    return RandomProblem


@pytest.fixture(scope="session")
def solve_random(solve_box):
    def solve(problem, **arguments):
        own = {"value": problem.value, "jacobian": problem.jacobian}
        limits = {"ranges": problem.ranges, "bounds": problem.bounds}
        return solve_box(problem.start, **{**own, **limits, **arguments})

    return solve


@pytest.fixture(scope="session")
def solve_boxed():
    """Solves a model of one block ``box`` with outputs 0, 1, ..., and returns results.solver.

    ``state(x, y)`` gives the objective and then the constraints. The results also get the answer
    ``x``, its ``objective``, and the ``points`` at which the block was run.
    """

    def solve(start, value, state=lambda x, y: [y[0]], bounds=None, jacobian=None, **options):
        m, run = pyo.ConcreteModel(), Counted(value)
        limits = dict(enumerate(bounds)) if isinstance(bounds, list) else bounds
        m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=limits)
        count = np.size(value(np.array(start, dtype=float)))
        m.box = TunableBlock(m.x, range(count), run, jacobian)
        cost, *limits = state(list(m.x.values()), list(m.box.outputs.values()))
        m.cost = pyo.Objective(expr=cost)
        m.limit = pyo.Constraint(range(len(limits)), rule=lambda m, i: limits[i])
        info = (
            pyo.SolverFactory("tunable_sqp").solve(m, **{"max_evaluations": 600} | options).solver
        )
        return SimpleNamespace(
            reason=info.reason,
            text=" ".join([info.message, *info.warnings]),
            warnings=info.warnings,
            x=np.array([x.value for x in m.x.values()]),
            objective=pyo.value(m.cost, exception=False),
            points=np.array(run.points),
            runs=len(run.points),
        )

    return solve


@pytest.fixture(scope="session")
def scatter():
    """``scatter(x, seed, count)``: numbers in (-1, 1) that depend on every bit of ``x``."""

    def draw(x, seed=0, count=None):
        return np.random.default_rng([seed, zlib.crc32(x.tobytes())]).uniform(-1, 1, count)

    return draw
