import numpy as np
import pytest
from scipy.optimize import nnls

from pyomo_tunable import Surrogate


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
