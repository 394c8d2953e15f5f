import numpy as np
import pytest

from pyomo_tunable import EvaluationError, Surrogate
from pyomo_tunable.result import Status
from pyomo_tunable.settings import Settings


def biased(problem, requests, lie=1.0):
    """Uses up the tolerance in value and Jacobian, and claims ``lie`` times that error."""

    def build(request):
        requests.append(request)
        tilt = (
            request.jacobian_tolerance[:, None] / np.sqrt(request.x.size) * np.ones(request.x.size)
        )
        return Surrogate(
            value=lambda x: problem.value(x) + request.tolerance + tilt @ (x - request.x),
            jacobian=lambda x: problem.jacobian(x) + tilt,
            error=lambda x: lie * (request.tolerance + np.abs(tilt @ (x - request.x))),
            jacobian_error=lambda x: lie * request.jacobian_tolerance,
        )

    return build


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_recorded_steps_satisfy_the_papers_inequalities(random_problem, solve_random, seed, order):
    problem, constants = random_problem(seed), Settings()
    result = solve_random(problem, value=None, jacobian=None, surrogate=problem.surrogate(order))
    assert result.status is Status.OPTIMAL
    assert not result.verified
    assert problem.is_solved_by(result.x)
    for after in result.history[1:]:
        step, slack = after.decrease, after.decrease.round_off
        cauchy_decrease = step.merit - step.cauchy_merit
        assert cauchy_decrease >= -constants.armijo * step.slope - slack
        assert step.cauchy_error <= constants.a2 * (1 - constants.a1) * cauchy_decrease + 2 * slack
        assert step.next_merit <= step.cauchy_merit + slack
        spare = step.merit - step.next_merit - constants.a1 * cauchy_decrease
        assert step.next_error <= constants.a2 * spare + 2 * slack


@pytest.mark.parametrize("order", [2, 3])
def test_a_bounds_constant_changes_little(random_problem, solve_random, order):
    def builds(bound):
        total = 0
        for problem in map(random_problem, range(4)):
            result = solve_random(problem, surrogate=problem.surrogate(order, bound=bound))
            assert result.status is Status.OPTIMAL
            assert result.verified
            assert problem.is_solved_by(result.x)
            total += result.costs.surrogate_builds
        return total

    assert max(builds(1e-3), builds(1e3)) <= 1.5 * builds(1.0)


def test_true_functions_only_confirm_the_answer(random_problem, solve_random):
    problem = random_problem(3)
    result = solve_random(problem, surrogate=problem.surrogate(3))
    assert result.costs.simulations <= 2 < solve_random(problem).costs.simulations


@pytest.mark.parametrize("lie", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("seed", range(4))
def test_tolerances_tighten_until_a_biased_surrogate_is_right(
    random_problem, solve_random, seed, lie
):
    problem, requests = random_problem(seed), []
    result = solve_random(problem, surrogate=biased(problem, requests, lie))
    assert result.status is Status.OPTIMAL
    assert problem.is_solved_by(result.x)
    # The first request, for the cheapest model, only finds the outputs' sizes.
    assert (
        requests[1].refinements == 1 and requests[1].tolerance.min() < requests[0].tolerance.min()
    )
    assert all((request.tolerance > 0).all() for request in requests)
    assert len(requests) <= 20


@pytest.mark.parametrize("seed", range(4))
def test_a_biased_surrogate_alone_gives_the_true_objective(random_problem, solve_random, seed):
    problem = random_problem(seed)
    result = solve_random(problem, value=None, jacobian=None, surrogate=biased(problem, []))
    assert result.status is Status.OPTIMAL
    assert problem.is_solved_by(result.x)
    assert result.objective == pytest.approx(problem.value(result.x)[0], abs=1e-6)


def test_a_model_that_fails_the_cauchy_condition_is_refined_there(random_problem, solve_random):
    problem, requests = random_problem(1), []

    def build(request):
        requests.append(request)
        steepness = 0.0 if request.refinements >= 2 else 1e6 / 10**request.refinements
        return Surrogate(
            problem.value, problem.jacobian, lambda x: steepness * np.linalg.norm(x - request.x)
        )

    result = solve_random(problem, surrogate=build)
    assert problem.is_solved_by(result.x)
    assert [request.refinements for request in requests[:3]] == [0, 1, 2]
    assert requests[0].trial is None
    assert requests[0].previous is None
    assert (requests[1].x == requests[0].x).all()
    assert (requests[1].trial != requests[1].x).any()
    assert (requests[2].tolerance < requests[1].tolerance).all()
    assert isinstance(requests[1].previous, Surrogate)
    assert result.history[1].refinements == 2


@pytest.mark.parametrize("error", [1e3, np.inf])
def test_the_refinement_loop_is_bounded(random_problem, solve_random, error):
    problem = random_problem(1)
    result = solve_random(
        problem,
        value=None,
        jacobian=None,
        surrogate=lambda request: Surrogate(problem.value, problem.jacobian, lambda x: error),
        max_refinements=4,
        initial_tolerance=0.1,
    )
    assert result.status is Status.REFINEMENT_LIMIT
    assert "'box'" in result.message
    assert result.costs.surrogate_builds == 5


def test_an_infinite_bound_keeps_the_steps_short(random_problem, solve_random):
    problem = random_problem(2)

    def build(request):
        def error(x):
            return 0.0 if np.abs(x - request.x).max() <= 0.25 else np.inf

        return Surrogate(problem.value, problem.jacobian, error)

    result = solve_random(problem, surrogate=build)
    assert problem.is_solved_by(result.x)
    assert max(iteration.step_norm for iteration in result.history) <= 0.25


def test_the_penalty_rises_on_the_way_to_a_large_multiplier(solve_box):
    def build(request):
        return Surrogate(
            lambda x: [np.exp(x[0]), x[0]],
            lambda x: [np.exp(x), [1]],
            lambda x: 0.0 if abs(x - request.x)[0] <= 1 else np.inf,
        )

    result = solve_box([0.0], surrogate=build, ranges=[(6, 6)])
    assert result.multipliers == pytest.approx([np.exp(6)])
    assert result.history[-1].penalty > 10 * result.history[1].penalty


@pytest.mark.parametrize("wrong", ["value", "Jacobian"])
def test_a_lying_bound_is_named_and_the_answer_is_still_true(random_problem, solve_random, wrong):
    problem = random_problem(5)
    shift = np.eye(len(problem.ranges) + 1)[0] * 0.3

    def build(request):
        if wrong == "value":
            return Surrogate(lambda x: problem.value(x) + shift, problem.jacobian, lambda x: 0.0)
        return Surrogate(
            lambda x: problem.value(x) + shift * (x - request.x).sum(),
            lambda x: problem.jacobian(x) + shift[:, None],
            lambda x: 0.0,
        )

    result = solve_random(problem, surrogate=build)
    assert result.status is Status.OPTIMAL
    assert problem.is_solved_by(result.x)
    assert result.objective == problem.value(result.x)[0]
    (warning,) = result.warnings
    assert "Block 'box', output 'f'" in warning


def test_a_builder_may_change_one_surrogate_in_place(random_problem, solve_random):
    problem, shared = random_problem(4), Surrogate(None, None, None)

    def build(request):
        vars(shared).update(vars(problem.surrogate(2, size=-2.0, bound=1e-6)(request)))
        return shared

    assert problem.is_solved_by(solve_random(problem, surrogate=build).x)


def test_a_useless_surrogate_costs_little_more_than_none(random_problem, solve_random):
    def build(request):
        value, jacobian = request.exact.value(request.x), request.exact.jacobian(request.x)
        return Surrogate(
            lambda x: value + jacobian @ (x - request.x),
            lambda x: jacobian,
            lambda x: (x - request.x) @ (x - request.x),
        )

    problems = [random_problem(seed) for seed in range(8)]
    results = [solve_random(problem, surrogate=build) for problem in problems]
    assert all(result.status is Status.OPTIMAL for result in results)
    without = sum(solve_random(problem).costs.simulations for problem in problems)
    assert sum(result.costs.simulations for result in results) <= 1.3 * without


def test_infeasibility_is_found_through_surrogates(solve_box):
    def value(x):
        return np.array([x.sum(), x @ x + 1])

    def jacobian(x):
        return np.array([np.ones(2), 2 * x])

    result = solve_box(
        [1, 2],
        value,
        jacobian,
        surrogate=lambda r: Surrogate(value, jacobian, lambda x: np.abs(x - r.x).sum() ** 3),
        ranges=[(0, 0)],
    )
    assert result.status is Status.INFEASIBLE


def test_a_surrogate_is_not_amended_for_an_error_that_only_the_last_one_had(solve_box):
    hessian = np.array([[2.0, 1.0], [1.0, 3.0]])

    def parabola(hessian, center, value, slope):
        return (
            lambda x: value + (slope + hessian @ (x - center) / 2) @ (x - center),
            lambda x: slope + hessian @ (x - center),
        )

    def build(request):
        x, exact, is_first = request.x, request.exact, request.previous is None
        own = hessian + is_first * np.diag([0.5, -0.5])
        return Surrogate(
            *parabola(own, x, exact.value(x)[0], exact.jacobian(x)[0]),
            error=lambda y: 0.01 * is_first * (y - x) @ (y - x),
            hessian=lambda y, weights: weights[0] * own,
        )

    result = solve_box([3, -2], *parabola(hessian, np.zeros(2), 0, np.zeros(2)), surrogate=build)
    assert result.x == pytest.approx([0, 0], abs=1e-9)
    assert result.costs.simulations == 3


def test_no_surrogate_is_evaluated_over_and_over_at_the_edge_of_the_reach(solve_box):
    def build(request):
        if request.previous is not None and request.x[0] > 5 and not refused:
            refused.append(request.x)
            raise EvaluationError("too far")
        return Surrogate(
            lambda x: (x[0] - 8) ** 2,
            lambda x: 2 * (x - 8),
            lambda x: 0.0,
            lambda x, weights: 2 * weights,
        )

    refused = []
    result = solve_box([0.0], surrogate=build)
    assert refused
    assert result.x == pytest.approx([8])
    assert result.costs.surrogate_calls <= 3 * result.costs.surrogate_builds


def test_a_loose_model_s_low_merit_does_not_make_later_progress_look_like_a_stall(solve_box):
    def value(x):
        return np.sqrt(1 + (x[0] - 12) ** 2)

    def jacobian(x):
        return (x - 12) / value(x)

    def build(request):
        loose = request.refinements == 0 and (request.previous is None or request.previous.loose)

        def error(x):
            is_trusted = abs(x - request.x)[0] <= 1 and not (loose and request.x[0] > 0)
            return 0.0 if is_trusted else np.inf

        surrogate = Surrogate(lambda x: value(x) - 50 * loose, jacobian, error)
        surrogate.loose = loose
        return surrogate

    result = solve_box([0.0], value, jacobian, surrogate=build)
    assert result.x == pytest.approx([12], abs=1e-5)
    assert result.costs.simulations == 1
