import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from pyomo_tunable.result import Status

ZERO = [(0, 0)]


def circle(x):
    return [2 * (x @ x - 1) - x[0], x @ x - 1]


def circle_jacobian(x):
    return [4 * x - [1, 0], 2 * x]


def circle_hessian(x, weights):
    return (4 * weights[0] + 2 * weights[1]) * np.eye(2)


@pytest.mark.parametrize("seed", range(20))
def test_random_problems_reach_a_kkt_point_by_sufficient_decrease(
    random_problem, solve_random, seed
):
    problem = random_problem(seed)
    result = solve_random(problem)
    assert result.status is Status.OPTIMAL
    assert problem.is_solved_by(result.x)
    jacobian = problem.jacobian(result.x)
    balance = result.multipliers @ jacobian[1:] + result.bound_multipliers
    assert jacobian[0] == pytest.approx(balance, abs=1e-6)
    for step in filter(None, (iteration.decrease for iteration in result.history)):
        assert step.slope <= 0
        assert step.next_merit <= step.merit + 1e-4 * step.slope + step.round_off


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_quadratic_program_takes_one_step_with_any_form_of_hessian(solve_box, form):
    rng = np.random.default_rng(0)
    root, row, pull = rng.normal(size=(8, 8)), rng.normal(size=8), rng.normal(size=8)
    matrix = root @ root.T + np.eye(8)
    result = solve_box(
        np.zeros(8),
        lambda x: [x @ matrix @ x / 2 - pull @ x, row @ x],
        lambda x: [matrix @ x - pull, row],
        hessian=lambda x, weights: form(weights[0] * matrix),
        ranges=[(1, 1)],
    )
    system = np.block([[matrix, -row[:, None]], [row, 0]])
    expected = np.linalg.solve(system, np.append(pull, 1))
    assert np.append(result.x, result.multipliers) == pytest.approx(expected, abs=1e-6)
    assert result.costs.simulations == 2


def test_an_operator_is_never_formed_for_a_large_block(solve_box):
    size, diagonal = 3000, np.linspace(1, 3, 3000)
    result = solve_box(
        np.zeros(size),
        lambda x: [x @ (diagonal * x) / 2, x.sum()],
        lambda x: [diagonal * x, np.ones(size)],
        hessian=lambda x, weights: aslinearoperator(sparse.diags_array(weights[0] * diagonal)),
        ranges=[(size, size)],
    )
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx(size / diagonal / (1 / diagonal).sum(), abs=1e-6)


def test_full_steps_are_taken_despite_the_maratos_effect(solve_box):
    start = [np.cos(0.3), np.sin(0.3)]
    result = solve_box(start, circle, circle_jacobian, hessian=circle_hessian, ranges=ZERO)
    assert result.x == pytest.approx([1, 0], abs=1e-7)
    assert all(iteration.step_length == 1 for iteration in result.history[1:])
    assert len(result.history) <= 5


def test_the_penalty_grows_by_the_papers_rule_when_a_multiplier_outgrows_it(solve_box):
    result = solve_box(
        [1.0], lambda x: [np.exp(x[0]), x[0] ** 3 + x[0]], lambda x: [np.exp(x), 3 * x**2 + 1],
        ranges=[(130, 130)], initial_penalty=0.01,
    )  # fmt: skip
    assert result.x == pytest.approx([5])
    assert result.multipliers == pytest.approx([np.exp(5) / 76])
    assert max(iteration.penalty for iteration in result.history) > 0.01


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e3, 1e12])
def test_the_objectives_unit_changes_little(solve_box, factor):
    def solve(factor):
        return solve_box(
            [-1.2, 1],
            lambda x: factor * optimize.rosen(x),
            lambda x: factor * optimize.rosen_der(x),
        )

    result = solve(factor)
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([1, 1], abs=1e-2 if factor < 1 else 1e-6)
    assert result.costs.simulations <= 1.3 * solve(1.0).costs.simulations


@pytest.mark.parametrize("factor", [1e-9, 1e6])
def test_a_constraints_unit_does_not_move_the_answer(solve_box, factor):
    result = solve_box(
        [2, 1],
        lambda x: [x.sum(), factor * (x @ x - 2)],
        lambda x: [np.ones(2), factor * 2 * x],
        ranges=ZERO,
    )
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([-1, -1], abs=1e-4)


def test_variables_of_very_different_sizes(solve_box):
    sizes = np.array([1e6, 1e-5])
    result = solve_box(
        [3e6, 5e-5],
        lambda x: optimize.rosen(x / sizes),
        lambda x: optimize.rosen_der(x / sizes) / sizes,
        bounds=([0, 0], [np.inf, 1e-4]),
    )
    assert result.status is Status.OPTIMAL
    assert result.x / sizes == pytest.approx([1, 1], abs=1e-3)


def test_redundant_rows_and_more_equalities_than_variables(solve_box):
    result = solve_box(
        [3, 1],
        lambda x: [x[0], x @ x - 5, 2 * (x @ x - 5), x[0] * x[1] - 2, x[0] - x[1] - 1],
        lambda x: [[1, 0], 2 * x, 4 * x, x[::-1], [1, -1]],
        ranges=4 * ZERO,
    )
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([2, 1])


def test_a_start_where_the_constraints_gradient_vanishes(solve_box):
    result = solve_box(
        [0, 0], lambda x: [x[0] * x[1], x @ x - 2], lambda x: [x[::-1], 2 * x], ranges=ZERO
    )
    assert result.status is Status.OPTIMAL
    assert result.objective == pytest.approx(-1)


def test_a_saddle_point_is_left_when_the_hessian_shows_it(solve_box):
    result = solve_box(
        [0, 0],
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2,
        lambda x: [2 * x[0], 2 * x[1] ** 3 - 2 * x[1]],
        hessian=lambda x, weights: weights[0] * np.diag([2, 6 * x[1] ** 2 - 2]),
    )
    assert result.objective == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("value", "jacobian", "ranges"),
    [
        (lambda x: [x.sum(), x @ x + 1], lambda x: [[1, 1], 2 * x], ZERO),
        (lambda x: [x @ x, x[0], x[0]], lambda x: [2 * x, [1, 0], [1, 0]], [(1, 2), (3, 4)]),
        (
            lambda x: [x[1], x @ x, (x - 3) @ (x - 3)],
            lambda x: [[0, 1], 2 * x, 2 * (x - 3)],
            [(0, 1), (0, 1)],
        ),
    ],
)
def test_infeasible_problems_are_called_so(solve_box, value, jacobian, ranges):
    result = solve_box([1, 2], value, jacobian, ranges=ranges)
    assert result.status is Status.INFEASIBLE
    assert result.costs.simulations < 100


@pytest.mark.parametrize(
    ("value", "jacobian", "ranges"),
    [
        (lambda x: [x.sum(), x[0] - x[1]], lambda x: [[1, 1], [1, -1]], ZERO),
        (lambda x: -x @ x, lambda x: -2 * x, []),
        (lambda x: -np.log(x[0]) + x[1] ** 2, lambda x: [-1 / x[0], 2 * x[1]], []),
    ],
)
def test_unbounded_problems_are_called_so(solve_box, value, jacobian, ranges):
    assert solve_box([1, 2], value, jacobian, ranges=ranges).status is Status.UNBOUNDED


def test_a_wrong_gradient_stalls(solve_box):
    assert solve_box([1, 2], lambda x: x @ x, lambda x: -2 * x).status is Status.STALLED


def test_a_solve_from_the_optimum_is_cheap(solve_box):
    first = solve_box([-1.2, 1], optimize.rosen, optimize.rosen_der)
    again = solve_box(first.x, optimize.rosen, optimize.rosen_der)
    assert again.status is Status.OPTIMAL
    assert again.costs.simulations <= 3


def test_a_start_with_no_gradient_is_left_if_it_is_no_minimum(solve_box):
    result = solve_box(
        np.zeros(3),
        lambda x: [-x.prod(), x.sum()],
        lambda x: [-np.roll(x, 1) * np.roll(x, 2), np.ones(3)],
        ranges=[(-np.inf, 3)],
        bounds=(0, np.inf),
    )
    assert result.x == pytest.approx([1, 1, 1], abs=1e-6)


def test_differences_adapt_to_a_large_constant_term(solve_box):
    result = solve_box([1, 1], lambda x: 1e8 + (x - 3) @ (x - 3))
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([3, 3], abs=1e-5)
