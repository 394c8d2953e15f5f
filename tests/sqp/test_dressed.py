"""A quick sample of the benchmark of simulators that misbehave, on random smooth problems."""

import numpy as np
import pytest

from benchmarks.dresses import DRESSES, Simulator
from pyomo_tunable.result import Status

# A hidden kink may stop the search, though it must not fool the verdict.
KINKED = ("clipped", "maximum")


def plain(problem):
    """The problem with its inequalities first, and all limits at 0."""
    is_equality = np.isfinite(problem.ranges[:, 0])
    order = np.append(0, 1 + np.argsort(is_equality, kind="stable"))
    limits = np.append(0, problem.ranges[:, 1])
    return Simulator(
        lambda x: (problem.value(x) - limits)[order],
        lambda x: problem.jacobian(x)[order],
        problem.start,
        *problem.bounds,
        int((~is_equality).sum()),
    )


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("dress", DRESSES)
def test_no_dress_fools_the_verdict(random_problem, solve_random, solve_box, dress, has_jacobian):
    rng = np.random.default_rng(0)
    problems = (p for p in map(random_problem, range(99)) if p.start.size < 5 and len(p.ranges) > 1)
    problem, answer, simulator = next(
        (problem, answer, simulator)
        for problem in problems
        if (simulator := DRESSES[dress](plain(problem), (answer := solve_random(problem)).x, rng))
    )
    count = simulator.value(simulator.start).size - 1
    result = solve_box(
        simulator.start,
        simulator.value,
        simulator.jacobian if has_jacobian else None,
        ranges=[(-np.inf if i < simulator.inequalities else 0, 0) for i in range(count)],
        bounds=(simulator.lower, simulator.upper),
        max_evaluations=60 if dress in KINKED else 300,
    )
    assert problem.is_solved_by(answer.x)
    assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    assert result.status is Status.OPTIMAL or dress in KINKED
    if result.status is Status.OPTIMAL:
        problem.start = result.x
        assert result.objective == pytest.approx(solve_random(problem).objective, abs=1e-4)
