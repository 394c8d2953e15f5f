"""What is particular to the baseline."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.sparse.linalg import aslinearoperator

from pyomo_tunable import EvaluationError, TunableObjective
from pyomo_tunable.solvers.ipopt import bundled, driver


@pytest.fixture(autouse=True, params=["cyipopt", "casadi"])
def binding(request, monkeypatch):
    if request.param == "casadi":
        monkeypatch.setattr(driver, "binding", lambda: bundled)
    return request.param


def solve(m, **keywords):
    return pyo.SolverFactory("tunable_ipopt").solve(m, **keywords).solver


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_it_takes_the_same_steps_as_on_the_algebraic_model(disc, form):
    boxed = disc(hessian=lambda x, weights: form(disc.hessian(x, weights)))
    boxed.cost.set_value(pyo.log(boxed.box.outputs["distance"]) * (2 + boxed.x[0] ** 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 0.5, 1: -0.25})
    m.cost = pyo.Objective(expr=pyo.log((m.x[0] - 3) ** 2 + (m.x[1] - 4) ** 2) * (2 + m.x[0] ** 2))
    m.inside = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 1)
    seen = []
    pyo.SolverFactory("cyipopt").solve(
        m,
        options={"tol": 1e-7, "constr_viol_tol": 1e-8, "bound_relax_factor": 0.0},
        intermediate_callback=lambda nlp, mode, number, objective, *_: seen.append(objective),
    )
    assert [iteration.objective for iteration in solve(boxed).history] == approx(seen)


def test_ipopts_options_pass_through_in_any_type(disc, capfd):
    options = {"mu_init": 1, "mu_strategy": "adaptive", "acceptable_iter": "9", "print_level": 5.0}
    info = solve(disc(hessian=True), options=options, hessian_approximation="limited-memory")
    assert (info.reason, info.hessians) == ("optimal", 0)
    assert "Optimal Solution Found" in capfd.readouterr().out
    with pytest.raises(ValueError, match="IPOPT refuses the option 'mu_strategy' with .*'fast'"):
        solve(disc(), mu_strategy="fast")
    with pytest.raises(ValueError, match="'box' has no hessian"):
        solve(disc(), hessian_approximation="exact")


def test_it_ignores_surrogates_and_stays_within_bounds(disc, counted):
    value = counted(disc.value)
    m = disc(value=value, jacobian=None, surrogate=True)
    m.x[0].setub(0.28)
    info = solve(m)
    assert (info.reason, info.surrogate_builds) == ("optimal", 0)
    assert m.x[1].value == approx(0.96) and max(value.points)[0] <= 0.28


def test_it_backs_off_from_a_failed_value_and_reports_a_failed_derivative(disc, counted):
    def failing(function, call):
        def callback(x):
            if len(wrapped.points) == call:
                raise EvaluationError("diverged")
            return function(x)

        wrapped = counted(callback)
        return wrapped

    info = solve(disc(value=failing(disc.value, 3)))
    assert (info.reason, info.failures) == ("optimal", 1)
    m = disc(jacobian=failing(disc.jacobian, 3))
    info = solve(m)
    assert info.reason == "evaluation_failed" and "diverged" in info.message
    assert m.x[0].value == info.history[-1].x[0]


def test_success_on_the_scaled_problem_alone_is_not_optimal():
    """The gradient at the start is so large that IPOPT's scaled test passes far too early."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=30)
    m.f = TunableObjective(
        m.x, np.cosh, np.sinh, lambda x, weights: weights * np.cosh(x), identity="cosh"
    )
    assert solve(m).reason == "optimal"
    assert m.x.value == approx(0, abs=1e-5)


def test_a_wrong_gradient_is_not_optimal(disc):
    info = solve(disc(jacobian=lambda x: disc.jacobian(x)[:, ::-1]), max_iter=40)
    assert info.reason != "optimal"


def test_the_version_is_the_one_that_ipopt_prints(disc, capfd):
    solve(disc(), print_level=5)
    version = ".".join(map(str, pyo.SolverFactory("tunable_ipopt").version()))
    assert f"This is Ipopt version {version}," in capfd.readouterr().out
    assert version in driver.description()


def test_a_bug_in_a_callback_reaches_the_caller_after_the_last_iterate_is_loaded(disc, counted):
    value = counted(lambda x: disc.value(x) if len(value.points) < 5 else {}["missing"])
    m, seen = disc(value=value), []
    with pytest.raises(KeyError, match="missing"):
        solve(m, callback=lambda iteration: seen.append(iteration.x))
    assert len(seen) > 1 and [x.value for x in m.x.values()] == approx(seen[-1])


def test_a_signal_between_two_callbacks_is_not_lost(request):
    calls, handler = bundled._Calls(None, 0), signal.default_int_handler
    inherited = signal.signal(signal.SIGINT, handler)  # a background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt), calls.holding_errors():
        signal.raise_signal(signal.SIGINT)
        went_on = calls.guarded(lambda: True)(None)
    assert not went_on and signal.getsignal(signal.SIGINT) is handler
