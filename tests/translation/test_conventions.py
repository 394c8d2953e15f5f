"""Models as Pyomo users write them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from pytest import approx

from pyomo_tunable import TunableBlock, TunableObjective
from pyomo_tunable.translation.reader import translate


def import_suffixes(m, *names):
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))


@pytest.mark.parametrize("callbacks", [{}, {"hessian": True}, {"surrogate": True}])
def test_one_simulation_serves_all_outputs_and_none_repeats(solve, disc, counted, callbacks):
    value = counted(disc.value)
    m = disc(value=value, **callbacks)
    results = solve(m)
    assert disc.is_solved(m) and m.box.outputs["radius"].value == approx(1)
    assert results.solver.simulations == len(value.points) == len(set(value.points))
    assert results.solver.verified


def test_a_surrogate_alone_is_solved_but_not_verified(disc):
    m = disc(value=None, jacobian=None, surrogate=True)
    results = pyo.SolverFactory("tunable_sqp").solve(m)
    assert disc.is_solved(m) and not results.solver.verified
    assert results.solver.simulations == 0 < results.solver.surrogate_builds
    with pytest.raises(ValueError, match="'box' has no value"):
        pyo.SolverFactory("tunable_ipopt").solve(m)


def test_a_maximum_has_the_users_sign_everywhere(solve, disc, capsys):
    m, seen = disc(surrogate=True), []
    m.cost.set_value(-m.box.outputs["distance"])
    m.cost.sense = pyo.maximize
    results = solve(m, tee=True, callback=seen.append)
    history = results.solver.history
    assert [it.objective for it in seen] == [it.objective for it in history]
    assert [history[-1].objective, results.solver.summary.objective] == approx([-16, -16])
    assert all(inner.objective < 0 for it in history for inner in it.inner)
    assert f"{history[0].objective:.7e}" in capsys.readouterr().out and history[0].objective < 0


def test_no_objective(solve, disc):
    m = disc()
    del m.cost
    m.far = pyo.Constraint(expr=m.box.outputs["distance"] == 20)
    assert solve(m).problem.number_of_objectives == 0
    x = np.array([m.x[0].value, m.x[1].value])
    assert disc.value(x)[0] == approx(20) and x @ x <= 1 + 1e-8


@pytest.mark.parametrize("start", [None, 0])
def test_a_start_on_a_bound_where_the_algebra_is_undefined(solve, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], domain=pyo.NonNegativeReals, initialize=start)
    m.utility = pyo.Objective(expr=pyo.log(m.x[0]) + 2 * pyo.sqrt(m.x[1]), sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] <= 2)
    solve(m)
    assert [m.x[0].value, m.x[1].value] == approx([1, 1], abs=1e-5)


def test_an_undefined_start_names_the_constraint(solver_name, disc):
    m = disc()
    m.entropy = pyo.Constraint(expr=pyo.log(m.x[1]) <= 1)
    results = pyo.SolverFactory(solver_name).solve(m)
    assert results.solver.reason == "start_failed" and "'entropy'" in results.solver.message
    assert results.solver.termination_condition == pyo.TerminationCondition.error
    assert (m.x[1].value, m.box.outputs["radius"].value) == (-0.25, None)


def test_parameters_and_named_expressions_are_read_at_each_solve(solver_name, disc):
    m, solver = disc(), pyo.SolverFactory(solver_name)
    m.radius = pyo.Param(initialize=1, mutable=True)
    m.slack = pyo.Expression(expr=m.radius**2 - m.box.outputs["radius"])
    m.inside.set_value(m.slack >= 0)
    for radius in (1, 2):
        m.radius = radius
        solver.solve(m)
        assert m.x[0].value == approx(0.6 * radius, abs=1e-6)


def test_nested_and_deactivated_blocks(solve, counted):
    values = {i: counted(lambda x, i=i: (x[0] - i) ** 2) for i in (1, 2, 6)}
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)

    @m.Block(list(values))
    def unit(block, i):
        block.box = TunableBlock(m.x, ["f"], values[i])
        block.limit = pyo.Constraint(expr=m.x <= 7 - i)

    m.cost = pyo.Objective(expr=m.unit[1].box.outputs["f"] + m.unit[2].box.outputs["f"])
    m.unit[6].deactivate()
    solve(m)
    assert m.x.value == approx(1.5) and not values[6].points
    m.unit[6].activate()
    m.unit[6].box.deactivate()
    solve(m)
    assert m.x.value == approx(1) and not values[6].points


def test_a_block_of_a_model_is_solved_on_its_own(solve, disc):
    outer = pyo.ConcreteModel()
    outer.part = pyo.Block()
    outer.part.inner = disc()
    outer.other = pyo.Objective(expr=outer.part.inner.x[0])
    solve(outer.part)
    assert disc.is_solved(outer.part.inner)


def test_the_output_of_a_deactivated_block_is_a_variable_with_a_warning(solve, disc, caplog):
    m = disc()
    assert not solve(m).solver.warnings
    m.box.deactivate()
    m.inside.deactivate()
    m.instead = pyo.Constraint(expr=m.box.outputs["distance"] == (m.x[0] - 1) ** 2)
    (warning,) = solve(m).solver.warnings
    assert m.x[0].value == approx(1)
    assert "'box.outputs[distance]' is a free variable" in warning and warning in caplog.text


def test_a_bound_on_an_output_holds_and_has_a_reduced_cost(solve, disc):
    m = disc()
    m.inside.deactivate()
    m.box.outputs["radius"].setub(1)
    import_suffixes(m, "rc", "ipopt_zL_out", "ipopt_zU_out")
    solve(m)
    radius = m.box.outputs["radius"]
    assert disc.is_solved(m)
    assert [m.rc[radius], m.ipopt_zU_out[radius], m.ipopt_zL_out[radius]] == approx([-4, -4, 0])


def test_a_fixed_output_is_a_constraint(solve, disc):
    m = disc()
    m.inside.deactivate()
    m.box.outputs["radius"].fix(1)
    solve(m)
    assert disc.is_solved(m) and m.box.outputs["radius"].value == 1


def test_chained_blocks_start_from_upstream_and_keep_the_bounds(solve, counted):
    first, second = counted(lambda x: x**2 + 1), counted(lambda y: np.log(y - 1.9))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.first = TunableBlock(m.x, ["y"], first, lambda x: 2 * x)
    m.second = TunableBlock(m.first.outputs, ["z"], second, lambda y: 1 / (y - 1.9))
    m.first.outputs["y"].setlb(2)
    m.cost = pyo.Objective(expr=m.second.outputs["z"])
    results = solve(m)
    assert [abs(m.x.value), m.first.outputs["y"].value] == approx([1, 2])
    assert m.second.outputs["z"].value == approx(np.log(0.1))
    assert second.points[0] == (10,) and min(second.points) >= (2,)
    assert len(set(first.points)) == len(first.points)
    assert results.solver.simulations == len(first.points) + len(second.points)


def test_a_recycle_between_blocks(solve):
    m = pyo.ConcreteModel()
    m.feed, m.back = pyo.Var(initialize=1), pyo.Var(initialize=0)
    m.mix = TunableBlock([m.feed, m.back], ["flow"], np.sum)
    m.split = TunableBlock(m.mix.outputs, ["back"], lambda flow: flow / 2)
    m.loop = pyo.Constraint(expr=m.back == m.split.outputs["back"])
    m.cost = pyo.Objective(expr=(m.mix.outputs["flow"] - 6) ** 2)
    solve(m)
    assert [m.feed.value, m.back.value] == approx([3, 3])


def test_a_model_with_every_variable_fixed_is_evaluated(solve, disc):
    m = disc()
    m.x.fix(0)
    assert solve(m).solver.simulations == 1
    assert m.box.outputs["distance"].value == 25


def test_a_constraint_whose_variables_cancel(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.nothing = pyo.Constraint(expr=m.x - m.x <= 1)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    solve(m)
    assert m.x.value == approx(1)


def decay():
    """x' = u from x(0) = 0. With cost (x(1) - 2)^2 + the integral of u^2, u = 1 throughout."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-5, 5))
    m.rate = dae.DerivativeVar(m.x)
    m.x[0].fix(0)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u[t])
    m.end = TunableBlock(m.x[1], ["miss"], lambda x: (x - 2) ** 2)
    return m


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
def test_discretised_models(solve, scheme):
    m = decay()
    m.effort = pyo.Var(m.t)
    m.effort_rate = dae.DerivativeVar(m.effort)
    m.effort[0].fix(0)
    m.spend = pyo.Constraint(m.t, rule=lambda m, t: m.effort_rate[t] == m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort[1] + m.end.outputs["miss"])
    with pytest.raises(ValueError, match="not discretised"):
        solve(m)
    pyo.TransformationFactory(scheme).apply_to(m, nfe=4)
    solve(m)
    assert [m.x[1].value, m.u[0.5].value, pyo.value(m.cost)] == approx([1, 1, 2], abs=1e-5)


def test_discretisation_makes_a_block_at_each_time_point(solve):
    m = decay()

    @m.Block(m.t)
    def motor(block, t):
        block.box = TunableBlock(m.u[t], ["power"], lambda u: u**2, lambda u: 2 * u)

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    effort = sum(m.motor[t].box.outputs["power"] for t in m.t) / 4
    m.cost = pyo.Objective(expr=effort + m.end.outputs["miss"])
    solve(m)
    assert [m.x[1].value, m.u[0.5].value] == approx([1, 1], abs=1e-5)


def test_inputs_that_grew_after_the_declaration_are_noticed(solve):
    m = decay()
    m.cost = TunableObjective(m.u, value=np.sum)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    with pytest.raises(ValueError, match="declared with 2 inputs.*now have 5"):
        solve(m)


def test_other_kinds_of_constraint_are_refused_by_name(solve, disc):
    m = disc()
    m.sos = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ValueError, match="'sos' is an active SOSConstraint"):
        solve(m)
    m.sos.deactivate()
    m.choice = gdp.Disjunction(expr=[[m.x[0] <= 0], [m.x[1] <= 0]])
    with pytest.raises(ValueError, match="is an active Disjunct"):
        solve(m)
    with pytest.raises(ValueError, match="create_instance"):
        solve(pyo.AbstractModel())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: setattr(m.x[0], "bounds", (2, 1)), r"lower bound of 'x[0]' is above"),
        (lambda m: (m.x[0].setub(1), m.x[0].fix(2)), "bound on the fixed 'x[0]'"),
        (lambda m: setattr(m.box.outputs["radius"], "bounds", (2, 1)), "'box.outputs[radius]'"),
        (lambda m: m.inside.set_value(pyo.Constraint.Infeasible), "'inside' has no free variable"),
    ],
)
def test_plain_contradictions_cost_no_simulation(solver_name, disc, spoil, message):
    m = disc()
    spoil(m)
    info = pyo.SolverFactory(solver_name).solve(m).solver
    assert info.termination_condition == pyo.TerminationCondition.infeasible
    assert message in info.message and info.simulations == 0


def test_scaling_factors_reach_the_solver_and_leave_the_answer_alone(solve, disc):
    m = disc()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[1], 4), (m.inside, 10), (m.cost, 0.1)])
    import_suffixes(m, "dual")
    problem = translate(m).problem
    np.testing.assert_equal(problem.variable_scale, [np.nan, 4])
    assert (problem.constraint_scale, problem.objective_scale) == ([10], 0.1)
    solve(m)
    assert disc.is_solved(m) and m.dual[m.inside] == approx(-4)
    m.scaling_factor[m.cost] = 0
    with pytest.raises(ValueError, match="scaling_factor of 'cost' must be positive"):
        solve(m)
