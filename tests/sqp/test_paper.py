"""``preset="paper"`` against the conditions that the paper states."""

import numpy as np
import pytest
from pytest import approx

from pyomo_tunable.result import Status
from pyomo_tunable.settings import Settings

CONSTANTS = Settings()


def with_equalities(random_problem, seed):
    """The paper's kind of problem: no bounds and no inequalities."""
    problem = random_problem(seed)
    problem.ranges[problem.ranges[:, 0] < problem.ranges[:, 1]] = (-np.inf, np.inf)
    problem.bounds = (np.full(problem.start.size, -np.inf), np.full(problem.start.size, np.inf))
    return problem


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 7])
def test_algorithm_1_decreases_the_merit_under_a_growing_penalty(
    random_problem, solve_random, seed
):
    problem = with_equalities(random_problem, seed)
    result = solve_random(problem, preset="paper")
    assert result.status is Status.OPTIMAL and problem.is_solved_by(result.x)
    penalties = [iteration.penalty for iteration in result.history[1:]]
    assert penalties == sorted(penalties)
    for step in (iteration.decrease for iteration in result.history[1:]):
        assert step.next_merit <= step.merit + CONSTANTS.armijo * step.slope + step.round_off


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 7])
def test_algorithm_4_meets_its_conditions_at_each_iteration(random_problem, solve_random, seed):
    problem = with_equalities(random_problem, seed)
    result = solve_random(problem, surrogate=problem.surrogate(4, size=0.01), preset="paper")
    assert result.status is Status.OPTIMAL and problem.is_solved_by(result.x)
    for step in (iteration.decrease for iteration in result.history[1:]):
        cauchy_decrease, slack = step.merit - step.cauchy_merit, 2 * step.round_off
        allowed = CONSTANTS.a2 * (1 - CONSTANTS.a1) * cauchy_decrease
        assert not step.provisional
        assert cauchy_decrease >= -CONSTANTS.armijo * step.slope - slack  # nexact-merit-sd
        assert step.cauchy_error <= allowed + slack  # cauchy-cond
        assert step.next_merit <= step.cauchy_merit + slack  # simple-cond
        assert step.next_error <= allowed + slack  # mod-constraint
        assert (
            step.merit - step.confirmed_merit >= CONSTANTS.a1 * cauchy_decrease - slack
        )  # xkC-cond


def test_it_has_no_second_order_correction(solve_box):
    def solve(preset):
        return solve_box(
            [np.cos(0.3), np.sin(0.3)],
            lambda x: [2 * (x @ x - 1) - x[0], x @ x - 1],
            lambda x: [4 * x - [1, 0], 2 * x],
            hessian=lambda x, weights: (4 * weights[0] + 2 * weights[1]) * np.eye(2),
            ranges=[(0, 0)],
            preset=preset,
        )

    assert solve("paper").x == approx([1, 0], abs=1e-6)
    assert solve("paper").history[1].step_length < 1 == solve("default").history[1].step_length


def test_an_inconsistent_linearisation_stalls_it(solve_box):
    result = solve_box(
        [0, 0],
        lambda x: [x.prod(), x @ x - 2],
        lambda x: [x[::-1], 2 * x],
        ranges=[(0, 0)],
        preset="paper",
    )
    assert result.status is Status.STALLED


def test_an_unknown_preset_is_refused():
    with pytest.raises(ValueError, match="'preset' must be 'default' or 'paper', not 'fast'"):
        Settings(preset="fast")
