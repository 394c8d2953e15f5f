"""What tunable models cost and how they end, on problems whose answers are known.

q(x, n) is the mean of exp(x t) over (0, 1) by the n-point midpoint rule. The quadrature problem
maximises x with q <= 2.
"""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, sparse, special
from scipy.sparse.linalg import cg

from pyomo_tunable import (
    AtTolerance,
    Levels,
    LowFidelity,
    Surrogate,
    TunableBlock,
    check_block,
    compare,
)
from pyomo_tunable.evaluation import workers

ANSWER = optimize.brentq(lambda x: np.expm1(x) / x - 2, 1, 2, xtol=1e-14)


class Quadrature:
    """Keeps the number of points of each run. Inputs and outputs have these units."""

    def __init__(self, x_unit=1.0, unit=1.0):
        self.x_unit, self.unit, self.points = x_unit, unit, []

    def value(self, x, n):
        self.points.append(n)
        return self.unit * np.mean(np.exp(x[0] / self.x_unit * (np.arange(n) + 0.5) / n))

    def slope(self, x, n):
        t = (np.arange(n) + 0.5) / n
        return [self.unit / self.x_unit * np.mean(t * np.exp(x[0] / self.x_unit * t))]

    def at_tolerance(self, most=np.inf):
        def simulate(x, tolerance):
            n = int(min(tolerance**-0.5, most))
            return self.value(x, n), self.slope(x, n), self.unit / n**2

        return AtTolerance(simulate)

    def model(self, **callbacks):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 3 * self.x_unit), initialize=0.5 * self.x_unit)
        m.box = TunableBlock(m.x, ["q"], **callbacks)
        m.most = pyo.Objective(expr=m.x, sense=pyo.maximize)
        m.limit = pyo.Constraint(expr=m.box.outputs["q"] <= 2 * self.unit)
        return m

    def solve(self, within=1e-6, **callbacks):
        m = self.model(**callbacks)
        info = solved(m)
        assert m.x.value / self.x_unit == approx(ANSWER, abs=within)
        return info


def solved(m, **options):
    info = pyo.SolverFactory("tunable_sqp").solve(m, **options).solver
    assert info.reason == "optimal", info.message
    return info


def stated_error(info):
    return float(info.message.split("error is about ")[1].split()[0])


def exponentials(x, off=0.0):
    return np.exp(x[0]) + (1 + off) * np.exp(2 * x[1]) + x[0] * x[1] + off * x[0]


def slopes(x, off=0.0):
    return [np.exp(x[0]) + x[1] + off, 2 * (1 + off) * np.exp(2 * x[1]) + x[0]]


def budget(**callbacks):
    """The most x0 + x1 with exponentials(x) <= 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-1, 2), initialize=0.1)
    m.box = TunableBlock(m.x, ["used"], **callbacks)
    m.most = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=m.box.outputs["used"] <= 4)
    return m


@pytest.fixture
def clock(monkeypatch):
    """A clock for the timing of runs, which only the simulators move."""
    now = [0.0]
    monkeypatch.setattr(workers, "monotonic", lambda: now[0])

    def taking(seconds, function):
        def timed(*arguments):
            now[0] += seconds(*arguments) if callable(seconds) else seconds
            return function(*arguments)

        return timed

    return taking


def test_a_knob_that_stops_helping_ends_on_its_finest_level():
    rule = Quadrature()
    info = rule.solve(surrogate=rule.at_tolerance(most=1000))
    assert "error is about 1e-06 in 'q'" in info.message and not info.verified
    assert rule.points[-1] == 1000 and rule.points.count(1000) <= 5


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_event_is_not_ruled_out_by_a_small_sample(seed):
    draws = np.random.default_rng(seed).normal(size=200_000)

    def simulate(x, tolerance):
        hits = special.expit((x[0] + draws[: int(1 / tolerance)] - 6.2) / 0.05)
        return hits.mean(), [np.mean(hits * (1 - hits)) / 0.05], hits.std() / hits.size**0.5

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5), initialize=1)
    m.box = TunableBlock(m.x, ["chance"], surrogate=AtTolerance(simulate))
    m.miss = pyo.Objective(expr=(m.x - 3) ** 2)
    m.limit = pyo.Constraint(expr=m.box.outputs["chance"] <= 1e-4)
    solved(m)
    assert m.x.value == approx(2.48, abs=0.15)
    assert simulate([m.x.value], 1e-9)[0] == approx(1e-4, rel=1e-3)


@pytest.mark.parametrize("units", [(1e-3, 1), (1e4, 1), (1, 1e-4), (1, 1e5)])
def test_units_do_not_change_the_work(units):
    plain, other = Quadrature(), Quadrature(*units)
    for rule in (plain, other):
        rule.solve(surrogate=rule.at_tolerance())
    assert sum(other.points) == approx(sum(plain.points), rel=0.1)


@pytest.mark.parametrize("cost", [None, lambda tolerance: tolerance**-2])
def test_sampling_starts_cheaply_and_climbs_gradually(cost):
    rule, asked = Quadrature(), []

    def simulate(x, tolerance):
        asked.append(tolerance)
        return rule.value(x, 10_000) + tolerance / 2, rule.slope(x, 10_000), tolerance

    rule.solve(surrogate=AtTolerance(simulate, cost))
    assert asked[0] == 0.1
    assert max(a / b for a, b in pairwise(asked)) <= (35 if cost is None else 3.5)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_builder_is_first_asked_for_its_cheapest_model(unit):
    rule, chosen = Quadrature(unit=unit), []

    def build(request):
        n = next((n for n in (2, 8, 32) if unit / n**2 <= request.tolerance[0]), 4096)
        chosen.append(n)
        return Surrogate(
            lambda x: rule.value(x, n), lambda x: rule.slope(x, n), lambda x: unit / n**2
        )

    true = {"value": lambda x: rule.value(x, 4096), "jacobian": lambda x: rule.slope(x, 4096)}
    rule.solve(surrogate=build, **true)
    assert chosen[0] == 2 and rule.points.index(4096) > 2


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("has_gradients", [True, False])
def test_a_cheap_model_at_a_quarter_of_the_price_costs_nothing_extra(
    clock, declared, has_gradients
):
    calls = []
    cheap = clock(0.25, lambda x: calls.append(x) or exponentials(x, 0.02))
    true = {"value": clock(1.0, exponentials), "jacobian": slopes if has_gradients else None}
    surrogate = LowFidelity(
        cheap, (lambda x: slopes(x, 0.02)) if has_gradients else None, 0.25 if declared else None
    )
    helped, alone = solved(budget(**true, surrogate=surrogate)), solved(budget(**true))
    assert helped.cost == approx(helped.simulations + len(calls) / 4)
    assert helped.cost <= alone.cost == alone.simulations
    assert helped.summary.objective == approx(alone.summary.objective, abs=1e-7)


@pytest.mark.parametrize("has_gradients", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_fresh_random_numbers_end_within_the_standard_error(seed, has_gradients):
    random, sizes = np.random.default_rng(seed), []

    def simulate(x, tolerance):
        sizes.append(n := int(min(tolerance**-2, 1e5)))
        t = random.random(n)
        values = np.exp(x[0] * t)
        slope = [np.mean(t * values)] if has_gradients else None
        return values.mean(), slope, values.std() / n**0.5

    info = Quadrature().solve(within=0.01, surrogate=AtTolerance(simulate))
    assert 1e-3 < stated_error(info) < 5e-3  # the standard error is 2.2e-3
    assert sizes.count(100_000) <= (8 if has_gradients else 25)


def test_warm_started_conjugate_gradients_save_iterations():
    size = 100
    differences = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size)).tocsr()
    zones = [differences[rows].T @ differences[rows] for rows in np.array_split(range(size + 1), 3)]
    zones, load = [zone + sparse.eye_array(size) / 300 for zone in zones], np.linspace(0, 0.1, size)

    def work(declare):
        state, steps = np.zeros(size), []

        def simulate(x, tolerance):
            matrix = sum(k * zone for k, zone in zip(x, zones, strict=True))
            state[:] = cg(matrix, load, state, rtol=tolerance, callback=steps.append)[0]
            return load @ state, [-state @ zone @ state for zone in zones], tolerance

        m = pyo.ConcreteModel()
        m.k = pyo.Var(range(3), bounds=(0.1, 10), initialize=1)
        m.rod = TunableBlock(m.k, ["heat"], **declare(simulate))
        m.price = pyo.Objective(expr=sum(k**2 for k in m.k.values()))
        m.limit = pyo.Constraint(expr=m.rod.outputs["heat"] <= 20)
        return solved(m).summary.objective, len(steps)

    ours = work(lambda simulate: {"surrogate": AtTolerance(simulate)})
    tight = work(lambda simulate: {"value": lambda x: simulate(x, 1e-10)[:2], "jacobian": True})
    assert ours[0] == approx(tight[0], rel=1e-7) and ours[1] < tight[1]


def test_a_knob_needs_no_jacobian():
    rule = Quadrature()

    def simulate(x, tolerance):
        return rule.value(x, int(tolerance**-0.5)), None, tolerance

    rule.solve(surrogate=AtTolerance(simulate))


def test_a_simulator_may_break_down_at_a_loose_tolerance():
    rule = Quadrature()

    def simulate(x, tolerance):
        if tolerance > 5e-3:
            raise RuntimeError("the step size fell to zero")
        return rule.at_tolerance().simulate(x, tolerance)

    rule.solve(surrogate=AtTolerance(simulate))
    with pytest.raises(ZeroDivisionError):
        rule.solve(surrogate=AtTolerance(lambda x, tolerance: 1 / 0))


@pytest.mark.parametrize("has_truth", [True, False])
@pytest.mark.parametrize("missing", [["error"], ["jacobian"], ["error", "jacobian"]])
def test_a_surrogate_needs_only_a_value(missing, has_truth):
    rule = Quadrature()

    def build(request):
        n = 4 if has_truth else int(request.tolerance[0] ** -0.5) + 1
        methods = {"jacobian": lambda x: rule.slope(x, n), "error": lambda x: n**-2.0}
        return Surrogate(
            lambda x: rule.value(x, n), **{k: methods[k] for k in methods.keys() - missing}
        )

    true = {"value": lambda x: np.expm1(x) / x} if has_truth else {}
    assert rule.solve(surrogate=build, **true).verified == has_truth


def test_a_missing_jacobian_error_is_named():
    def build(request):
        value = request.exact.value(request.x)
        slope = np.add(slopes(request.x), [0.3, 0])
        return Surrogate(
            lambda x: value + slope @ (x - request.x),
            lambda x: slope,
            lambda x: np.sum((x - request.x) ** 2),
        )

    info = solved(budget(value=exponentials, jacobian=slopes, surrogate=build))
    assert ["has no jacobian_error" in warning for warning in info.warnings] == [True]


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("has_gradients", [True, False])
def test_levels_end_on_the_finest_at_a_share_of_its_cost(clock, declared, has_gradients):
    costs = {0.04: 1, 0.0025: 16, 0.0: 256}
    simulate = clock(lambda x, off: costs[off] / 100, exponentials)
    levels = Levels(
        simulate,
        list(costs),
        list(costs.values()) if declared else None,
        slopes if has_gradients else None,
    )
    table = compare(
        budget(surrogate=levels),
        {"ladder": "tunable_sqp", "finest": ("tunable_sqp", {"use_surrogates": False})},
    )
    ours, finest = table.values()
    assert ours.reason == "optimal" and ours.verified and "ends on level 0.0" in ours.message
    assert ours.objective == approx(finest.objective, abs=1e-7)
    assert ours.simulations < ours.cost < 0.6 * finest.cost
    assert "Cost in true runs" in str(table) and "Cost in true runs" in str(ours)


@pytest.mark.parametrize("has_error", [True, False])
def test_the_finest_levels_own_error_is_stated(has_error):
    rule, error = Quadrature(), (lambda x, n: 0.13 / n**2) if has_error else None
    levels = Levels(rule.value, [4, 16, 64], [16, 256, 4096], rule.slope, error)
    stated = stated_error(rule.solve(within=1e-3, surrogate=levels))
    assert 0.3 < stated / (2 - rule.value([ANSWER], 64)) < 4


@pytest.mark.parametrize(
    "cheap",
    [lambda x: -exponentials(x), lambda x: exponentials(x) + 50, lambda x: exponentials(2 - x)],
    ids=["mirrored", "infeasible", "reversed"],
)
def test_a_cheap_model_that_misleads_changes_no_answer(cheap):
    true = {"value": exponentials, "jacobian": slopes}
    helped = solved(budget(**true, surrogate=LowFidelity(cheap, cost=0.001)))
    alone = solved(budget(**true))
    assert helped.summary.x == approx(alone.summary.x, abs=1e-6)
    assert helped.simulations <= alone.simulations + 3


def test_a_cheap_model_that_is_unbounded_gives_no_verdict():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    cheap = LowFidelity(lambda x: -(x**2), lambda x: -2 * x, cost=1e-4)
    m.box = TunableBlock(m.x, ["f"], lambda x: (x - 3) ** 2, lambda x: 2 * (x - 3), surrogate=cheap)
    m.least = pyo.Objective(expr=m.box.outputs["f"])
    info = solved(m)
    assert m.x.value == approx(3) and "began again" in info.warnings[0]


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"callback": lambda it: it.number == 1}])
def test_no_stop_returns_a_point_worse_than_the_start(options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(-9, 9))
    cheap = LowFidelity(lambda x: (x + 5) ** 2, lambda x: 2 * (x + 5), cost=1e-4)
    m.box = TunableBlock(m.x, ["f"], lambda x: (x - 3) ** 2, lambda x: 2 * (x - 3), surrogate=cheap)
    m.least = pyo.Objective(expr=m.box.outputs["f"])
    pyo.SolverFactory("tunable_sqp").solve(m, **options)
    assert (m.x.value - 3) ** 2 <= 4


def test_a_cheap_model_that_is_not_cheap_is_left_out():
    dear = LowFidelity(pytest.fail, cost=0.8)
    info = solved(budget(value=exponentials, jacobian=slopes, surrogate=dear))
    assert "was not used" in info.warnings[0]


def test_a_builder_that_does_not_pay_is_dropped(clock, monkeypatch):
    from pyomo_tunable.evaluation import ledger

    monkeypatch.setattr(ledger.time, "perf_counter", workers.monotonic)

    def build(request):
        x, value, slope = (
            request.x,
            request.exact.value(request.x),
            request.exact.jacobian(request.x),
        )
        return Surrogate(
            lambda y: value + slope @ (y - x), lambda y: slope, lambda y: (y - x) @ (y - x)
        )

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: -1.2, 1: 1})
    true = clock(1.0, optimize.rosen), optimize.rosen_der
    m.box = TunableBlock(m.x, ["f"], *true, surrogate=clock(10.0, build))
    m.least = pyo.Objective(expr=m.box.outputs["f"])
    info = solved(m)
    assert "was dropped" in info.warnings[-1] and info.surrogate_builds <= 6
    assert info.cost == approx(info.simulations + 10 * info.surrogate_builds)


def test_a_resumed_solve_keeps_the_prices_that_it_measured(clock, tmp_path):
    def run(slowness):
        calls = []
        cheap = clock(slowness, lambda x: calls.append(x) or exponentials(x, 0.05))
        true = clock(1.0, lambda x: calls.append(x) or exponentials(x))
        m = budget(value=true, jacobian=slopes, surrogate=LowFidelity(cheap))
        return solved(m, checkpoint=tmp_path / "runs").summary, calls

    (first, _), (again, calls) = run(0.3), run(0.0)
    assert not calls and (again.x == first.x).all() and again.iterations == first.iterations


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((None, [1]), TypeError, "takes the functions"),
        ((abs, []), ValueError, "levels is empty"),
        ((abs, 8), TypeError, "must be a list"),
        ((abs, [1, 2], [1]), ValueError, "2 finite numbers"),
        ((abs, [1, 2], [5, 1]), ValueError, "must rise"),
    ],
)
def test_mistakes_in_levels_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        Levels(*arguments)


def test_each_level_is_checked_in_the_outputs_units(capsys):
    rule = Quadrature(unit=400)

    def slope(x, n):
        return np.multiply(rule.slope(x, n), 1.5 if n == 16 else 1)

    block = rule.model(surrogate=Levels(rule.value, [4, 16, 64], [4, 16, 64], slope)).box
    plan = check_block(block, dry_run=True)
    assert not rule.points and "runs of level 16" in " ".join(capsys.readouterr().out.split())
    report = check_block(block, tee=False)
    assert [finding.test for finding in report.failures] == ["jacobian at level 16"]
    assert {"level 4", "level 16"} <= {finding.test for finding in report.findings}
    assert rule.points.count(64) <= plan.planned_simulations


def test_checking_a_knob_says_what_it_runs(capsys):
    rule = Quadrature(unit=400)
    assert check_block(rule.model(surrogate=rule.at_tolerance()).box)
    assert "runs of tolerance 0.001" in " ".join(capsys.readouterr().out.split())
    assert max(rule.points) == 31


def test_a_builder_is_checked_in_the_outputs_units():
    rule, chosen = Quadrature(unit=400), []

    def build(request):
        chosen.append(n := int((400 / request.tolerance[0]) ** 0.5) + 1)
        return Surrogate(
            lambda x: rule.value(x, n), lambda x: rule.slope(x, n), lambda x: 400 / n**2
        )

    assert check_block(rule.model(surrogate=build).box, tee=False)
    assert max(chosen) < 100
