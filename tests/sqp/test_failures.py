import hashlib
import re

import numpy as np
import pytest
from scipy import optimize

from pyomo_tunable import AtTolerance, EvaluationError, Surrogate
from pyomo_tunable.result import Status


def flaky(function, start, salt):
    """Fails at a fifth of all points, save the start: by an exception, NaN or inf."""

    def call(x):
        draw = hashlib.sha256(x.tobytes() + salt).digest()[0] % 15
        if draw > 2 or np.array_equal(x, start):
            return function(x)
        if draw == 0:
            raise EvaluationError("diverged")
        return np.asarray(function(x)) + (np.nan if draw == 1 else np.inf)

    return call


def flaky_builder(problem):
    def build(request):
        request.exact.value(request.x)
        built = problem.surrogate(3)(request)
        return Surrogate(
            flaky(built.value, request.x, b"cheap value"),
            flaky(built.jacobian, request.x, b"cheap jacobian"),
            flaky(built.error, request.x, b"error"),
        )

    return build


@pytest.mark.parametrize(("kind", "count"), [("exact", 40), ("differences", 20), ("surrogate", 20)])
def test_a_fifth_of_the_evaluations_may_fail(random_problem, solve_random, kind, count):
    lost = failures = 0
    for problem in map(random_problem, range(100, 100 + count)):
        jacobian = flaky(problem.jacobian, problem.start, b"jacobian")
        result = solve_random(
            problem,
            value=flaky(problem.value, problem.start, b"value"),
            jacobian=None if kind == "differences" else jacobian,
            surrogate=flaky_builder(problem) if kind == "surrogate" else None,
        )
        failures += result.costs.failures
        if result.status is Status.OPTIMAL:
            assert problem.is_solved_by(result.x)
        else:
            lost += solve_random(problem).status is Status.OPTIMAL
    assert failures > count
    assert lost <= 0.05 * count


def test_a_failure_at_the_start_is_reported_as_such(solve_box):
    def value(x):
        raise EvaluationError("no licence")

    result = solve_box([1, 2], value)
    assert result.status is Status.START_FAILED
    assert "Block 'box': value failed: no licence" in result.message
    assert result.x == pytest.approx([1, 2])


def test_a_wall_of_failures_is_not_an_optimum(solve_box):
    result = solve_box([2.0], lambda x: x[0] ** 2 if x[0] >= 1 else np.nan, lambda x: 2 * x)
    assert result.status is Status.EVALUATION_FAILED
    assert result.x == pytest.approx([1], abs=1e-3)


def test_a_failed_hessian_is_replaced_by_quasi_newton(solve_box):
    result = solve_box(
        [-1.2, 1], optimize.rosen, optimize.rosen_der, hessian=lambda x, w: np.full((2, 2), np.nan)
    )
    assert result.x == pytest.approx([1, 1])


def interrupt_at(count):
    calls = []

    def value(x):
        calls.append(x)
        if len(calls) == count:
            raise KeyboardInterrupt
        return optimize.rosen(x)

    return value


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"max_iter": 3}, Status.ITERATION_LIMIT),
        ({"max_evaluations": 6}, Status.EVALUATION_LIMIT),
        ({"callback": lambda iteration: iteration.number == 3}, Status.USER_STOP),
        ({"value": interrupt_at(7)}, Status.INTERRUPTED),
    ],
)
def test_a_stop_returns_the_best_point_and_the_history(solve_box, arguments, status):
    result = solve_box(
        [-1.2, 1], **{"value": optimize.rosen, **arguments}, jacobian=optimize.rosen_der
    )
    assert result.status is status
    assert result.objective == optimize.rosen(result.x) < optimize.rosen([-1.2, 1])
    assert result.objective <= min(iteration.objective for iteration in result.history)
    assert result.costs.simulations <= arguments.get("max_evaluations", np.inf)


@pytest.mark.parametrize("kind", ["builder", "AtTolerance"])
def test_max_evaluations_covers_simulations_that_are_no_calls_of_value(solve_box, kind):
    def build(request):
        return Surrogate(
            optimize.rosen,
            optimize.rosen_der,
            lambda x: 0 if abs(x - request.x).max() < 0.1 else np.inf,
        )

    calls = []

    def simulate(x, tolerance):
        calls.append(x)
        return optimize.rosen(x), optimize.rosen_der(x), tolerance

    surrogate = (
        AtTolerance(simulate) if kind == "AtTolerance" else lambda r: calls.append(r) or build(r)
    )
    result = solve_box([-1.2, 1], surrogate=surrogate, max_evaluations=4)
    assert (result.status, len(calls)) == (Status.EVALUATION_LIMIT, 4)


def test_no_callback_starts_after_the_time_limit(solve_box):
    assert solve_box([1.0], pytest.fail, time_limit=0).status is Status.TIME_LIMIT


def noisy(function, size):
    def call(x):
        draw = int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:4]) / 2**31 - 1
        return function(x) + size * draw

    return call


def bowl(x):
    return 1 + np.cosh(x - [1, 2]).sum()


@pytest.mark.parametrize("size", [1e-11, 1e-8, 1e-5])
def test_noisy_values_with_an_exact_gradient_give_the_right_answer(solve_box, size):
    result = solve_box([3, -1], noisy(bowl, size), lambda x: np.sinh(x - [1, 2]))
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([1, 2], abs=1e-6)


@pytest.mark.parametrize(
    "value",
    [*(noisy(bowl, size) for size in (1e-12, 1e-9, 1e-6)), lambda x: np.float32(bowl(x)),
     lambda x: round(bowl(x), 4)],
)  # fmt: skip
def test_noisy_values_are_optimal_to_the_accuracy_that_the_message_states(solve_box, value):
    result = solve_box([3, -1], value)
    assert result.status is Status.OPTIMAL
    stated = re.search(r"optimal to about (\S+)\. ", result.message)
    assert bowl(result.x) - 3 <= (2 * float(stated[1]) if stated else 1e-10) < 1e-3


@pytest.mark.parametrize("has_value", [False, True])
@pytest.mark.parametrize("size", [1e-10, 1e-6])
def test_a_noisy_surrogate_gives_the_right_answer(solve_box, size, has_value):
    def build(request):
        def error(x):
            return 0.1 * (x - request.x) @ (x - request.x)

        return Surrogate(
            noisy(lambda x: bowl(x) + error(x), size),
            lambda x: np.sinh(x - [1, 2]) + 0.2 * (x - request.x),
            error,
        )

    true = (bowl, lambda x: np.sinh(x - [1, 2])) if has_value else ()
    result = solve_box([3, -1], *true, surrogate=build)
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([1, 2], abs=1e-6)
