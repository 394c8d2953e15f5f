"""Tapes as blocks: optima against SciPy's, derivatives against differences."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import dot, dx, grad
from firedrake.adjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
)
from scipy import optimize

from firedrake_models import Simulator, SteadyProblem, TapedSimulator
from firedrake_models.levels.fields import Field
from firedrake_models.levels.restriction import restriction
from firedrake_models.problem import local_values
from pyomo_tunable import CheckpointError

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture(autouse=True)
def taping():
    with set_working_tape(Tape()):
        continue_annotation()
        yield
        pause_annotation()


def forms(mesh, conductivity=1.0, penalty=0.0):
    space, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    state, source, test = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    residual = fd.Constant(conductivity) * dot(grad(state), grad(test)) + (state**3 - source) * test
    cost = (state - fd.sin(9 * x) / 20) ** 2 + 1e-5 * source**2
    cost += fd.Constant(penalty) * source.dx(0) ** 2
    outputs = {"cost": cost * dx(degree=3), "mean": state * dx}
    return residual * dx, state, source, outputs, fd.DirichletBC(space, 0, "on_boundary")


def rod(cells, grading=1, **keywords):
    mesh = cells
    if isinstance(cells, int):
        mesh = fd.UnitIntervalMesh(cells)
        mesh.coordinates.dat.data[:] **= grading
    residual, state, source, outputs, ends = forms(mesh, **keywords)
    control = Control(source)
    fd.solve(residual == 0, state, ends, solver_parameters={"snes_rtol": 1e-12})
    return {name: ReducedFunctional(fd.assemble(form), control) for name, form in outputs.items()}


def solve(simulator, **options):
    m = pyo.ConcreteModel()
    m.u = simulator.variables(bounds=(-3, 2))
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=m.pde.outputs["cost"])
    m.limit = pyo.Constraint(expr=m.pde.outputs["mean"] <= 0.005)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m, options=options))
    return m


def least(simulator, **options):
    return pyo.value(solve(simulator, **options).cost)


@pytest.fixture(scope="module")
def reference():
    """The optimum on 256 cells, by IPOPT with the exact Hessian of the same forms."""
    simulator = Simulator(SteadyProblem(*forms(fd.UnitIntervalMesh(256))), surrogate=None)
    m = pyo.ConcreteModel()
    m.u = simulator.variables(bounds=(-3, 2))
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=1e6 * m.pde.outputs["cost"])
    m.limit = pyo.Constraint(expr=m.pde.outputs["mean"] <= 0.005)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_ipopt").solve(m))
    return pyo.value(m.cost) / 1e6


def test_coarse_tapes_save_fine_runs_and_the_answer_is_loaded(reference):
    outputs, runs = rod(256), []
    outputs["cost"].eval_cb_pre = runs.append
    alone = TapedSimulator(outputs)
    assert least(alone) == pytest.approx(reference, rel=1e-5)
    assert alone.counts()["fom_solves"] == len(runs)

    simulator = TapedSimulator(outputs, coarse=[rod(12), rod(32)])
    m = solve(simulator)
    assert pyo.value(m.cost) == pytest.approx(reference, rel=1e-5)
    assert simulator.counts()["fom_solves"] <= min(7, 0.6 * alone.counts()["fom_solves"])
    simulator.load(m.u)
    assert outputs["cost"](outputs["cost"].controls[0].control) == pytest.approx(pyo.value(m.cost))


def test_the_fine_runs_do_not_grow_with_the_mesh_or_its_grading():
    runs = []
    for cells, grading in ((256, 1), (2048, 2)):
        simulator = TapedSimulator(*(rod(n, grading, penalty=1e-7) for n in (cells, 48)))
        solve(simulator)
        runs.append(simulator.counts()["fom_solves"])
    assert max(runs) <= runs[0] + 2


def test_a_steady_field_has_a_coarse_problem_on_its_own_mesh(reference):
    fine, coarse = (SteadyProblem(*forms(fd.UnitIntervalMesh(cells))) for cells in (256, 32))
    simulator = Simulator(fine, [coarse])
    assert least(simulator) == pytest.approx(reference, rel=1e-5)
    assert simulator.counts()["fom_solves"] <= 7


@pytest.mark.parametrize("kind", ["steady", "taped"])
def test_a_mesh_hierarchy_supplies_the_coarse_problem(reference, kind):
    mesh = fd.MeshHierarchy(fd.UnitIntervalMesh(32), 3)[-1]
    simulator = (
        TapedSimulator(rod(mesh)) if kind == "taped" else Simulator(SteadyProblem(*forms(mesh)))
    )
    assert least(simulator) == pytest.approx(reference, rel=1e-5)
    assert simulator.counts()["coarse_solves"] > 0
    assert simulator.counts()["fom_solves"] <= 7


def test_a_resumed_solve_repeats_no_fine_run_and_other_physics_is_refused(tmp_path):
    path = tmp_path / "checkpoint"
    first, second = (TapedSimulator(rod(256), [rod(32)]) for _ in range(2))
    found = least(first, checkpoint=path)
    assert least(second, checkpoint=path) == pytest.approx(found, rel=1e-12)
    assert second.counts()["fom_solves"] == 0
    third = TapedSimulator(rod(256), [rod(24)])  # it takes other steps, as another release may
    assert least(third, checkpoint=path) == pytest.approx(found, rel=1e-9)
    assert third.counts()["fom_solves"] <= 1
    with pytest.raises(CheckpointError, match="identity"):
        solve(TapedSimulator(rod(256, conductivity=1.01)), checkpoint=path)


def cooling(steps, schedule=None, constant_jacobian=False):
    """Time stepping with a number for each step, a rate in the matrix, and two outputs."""
    tape = Tape()
    set_working_tape(tape)
    if schedule:
        tape.enable_checkpointing(schedule)
    mesh = fd.UnitIntervalMesh(4)
    space, numbers = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    now, before, trial, test = (
        fd.Function(space),
        fd.Function(space),
        *(make(space) for make in (fd.TrialFunction, fd.TestFunction)),
    )
    rate, power = fd.Function(numbers, val=0.5), fd.Function(numbers)
    powers = [fd.Function(numbers, val=1.0) for _ in range(steps)]
    controls = [Control(each) for each in powers] + [Control(rate)]
    left, right = (1 + rate / steps) * trial * test * dx, (before + power / steps) * test * dx
    problem = fd.LinearVariationalProblem(left, right, now, constant_jacobian=constant_jacobian)
    solver, cost = fd.LinearVariationalSolver(problem), 0.0
    mean = fd.assemble(rate**2 * dx)
    for step in tape.timestepper(iter(range(steps))):
        power.assign(powers[step])
        solver.solve()
        before.assign(now)
        cost += fd.assemble(((now - 1) ** 2 + 0.1 * power**2) * dx)
    return {"mean": ReducedFunctional(mean, controls), "cost": ReducedFunctional(cost, controls)}


def cooled(x):
    temperature, cost, steps = 0.0, 0.0, len(x) - 1
    for power in x[:-1]:
        temperature = (temperature + power / steps) / (1 + x[-1] / steps)
        cost += (temperature - 1) ** 2 + 0.1 * power**2
    return cost


@pytest.mark.parametrize(
    "keywords",
    [{"schedule": Revolve(3, 1)}, {"constant_jacobian": True}],
    ids=["schedule", "constant"],
)
def test_time_stepping_has_the_derivatives_of_its_recurrence(keywords):
    model = TapedSimulator(cooling(3, **keywords))._full
    for x in np.array([[0.2, 0.4, 0.6, 0.9], [1.0, -0.5, 0.3, 2.0]]):
        expected = [[0, 0, 0, 2 * x[-1]], optimize.approx_fprime(x, cooled)]
        assert model.value(x) == pytest.approx([x[-1] ** 2, cooled(x)])
        assert model.jacobian(x) == pytest.approx(np.array(expected), abs=1e-6)


def test_a_coarse_tape_may_have_fewer_steps_and_so_fewer_controls():
    limits = [(-3, 2)] * 4 + [(-(0.005**0.5), 0.005**0.5)]
    expected = optimize.minimize(cooled, np.zeros(5), bounds=limits, tol=1e-13).fun
    assert least(TapedSimulator(cooling(4), [cooling(2)])) == pytest.approx(expected, rel=1e-6)


def test_plain_numbers_and_a_scale_are_taken():
    a, b = AdjFloat(1.0), AdjFloat(1.0)
    controls = [Control(a), Control(b)]
    outputs = {
        "cost": ReducedFunctional((a - 1) ** 2 + (b - 2) ** 2, controls),
        "mean": ReducedFunctional(a + b, controls, scale=0.005),
    }
    simulator = TapedSimulator(outputs)
    simulator.load(solve(simulator).u)
    assert [control.tape_value() for control in controls] == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("element", [("CG", 2), ("DG", 0), ("DG", 1)])
def test_averages_keep_a_field_s_bounds_and_its_shape(element):
    meshes = [fd.UnitSquareMesh(cells, cells) for cells in (18, 7)]
    spaces = [fd.VectorFunctionSpace(mesh, *element) for mesh in meshes]
    fine, coarse = (local_values(fd.Function(s).interpolate(s.mesh().coordinates)) for s in spaces)
    averages = restriction(*([Field.on(space, [])] for space in spaces))
    assert averages.min() >= 0
    assert averages.sum(axis=1) == pytest.approx(1)
    assert averages @ fine == pytest.approx(coarse, abs=0.06)


def test_bad_outputs_are_named():
    outputs, other = rod(4), rod(4)
    unrelated = ReducedFunctional(other["cost"].functional, outputs["cost"].controls)
    for given, coarse, message in [
        (outputs["cost"], (), "must be a dictionary"),
        ({"cost": outputs["cost"].functional}, (), "must be a ReducedFunctional"),
        (outputs | {"mean": other["mean"]}, (), "other controls"),
        ({"cost": unrelated}, (), "depends on no control"),
        (outputs, [{"cost": other["cost"]}], r"coarse\[0\] has the outputs"),
        (outputs, [rod(8)], "coarsest first"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            TapedSimulator(given, coarse)


def test_a_solve_adds_nothing_to_the_working_tape():
    outputs, coarse = rod(16), rod(8)
    problem, blocks = (
        SteadyProblem(*forms(fd.UnitIntervalMesh(4))),
        len(get_working_tape().get_blocks()),
    )
    solve(TapedSimulator(outputs, coarse))
    solve(Simulator(problem))
    assert [type(block).__name__ for block in get_working_tape().get_blocks()[blocks:]] == []


def first_steps(**options):
    """The objectives of a solve that is cut short: ranks that share a core are slow."""
    simulator = TapedSimulator(rod(256), [rod(32)])
    m = pyo.ConcreteModel()
    m.u = simulator.variables(bounds=(-3, 2))
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=m.pde.outputs["cost"])
    options |= {"max_iter": 1, "max_inner_iter": 1}
    history = pyo.SolverFactory("tunable_sqp").solve(m, options=options).solver.history
    x = np.array([u.value for u in m.u.values()])
    return [history[-1].objective, simulator._full.value(x)[0], simulator._full.jacobian(x)[0] @ x]


def test_two_ranks_take_the_steps_of_one(environment, tmp_path):
    script = (
        "import runpy, sys; t = runpy.run_path(sys.argv[1]); t['continue_annotation']()\n"
        "found = t['first_steps'](checkpoint='checkpoint')\n"
        "t['np'].savetxt(f'rank{t[\"fd\"].COMM_WORLD.rank}', found)"
    )
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script, __file__]
    environment = environment | {"PYOP2_CFLAGS": "-O0 -g0"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr
    expected = pytest.approx(first_steps(), rel=1e-6)
    assert [np.loadtxt(tmp_path / f"rank{rank}") == expected for rank in (0, 1)] == [True, True]


def test_dirichlet_data_have_no_slope_where_a_later_condition_overrides_them():
    residual, state, data, outputs, _ = forms(fd.UnitIntervalMesh(4))
    control, space = Control(data), state.function_space()
    ends = [fd.DirichletBC(space, data, "on_boundary"), fd.DirichletBC(space, 0, 1)]
    fd.solve(residual == 0, state, ends, solver_parameters={"snes_rtol": 1e-12})
    model = TapedSimulator({"mean": ReducedFunctional(fd.assemble(outputs["mean"]), control)})._full
    x = np.full(5, 0.3)
    expected = optimize.approx_fprime(x, lambda z: model.value(z)[0], 1e-6)
    assert model.jacobian(x)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"snes_rtol": 1e-12, "ksp_type": "gmres", "pc_type": "ilu"}], ids=str
)
def test_kept_solvers_give_what_pyadjoint_gives_and_leave_the_tape_as_it_was(options):
    residual, state, source, outputs, ends = forms(fd.UnitIntervalMesh(8))
    control = Control(source)
    fd.solve(residual == 0, state, ends, solver_parameters=options)
    cost = ReducedFunctional(fd.assemble(outputs["cost"]), control)
    model = TapedSimulator({"cost": cost})._full
    for x in np.random.default_rng(0).uniform(0, 90, (2, 9)):
        value, gradient = model.value(x)[0], model.jacobian(x)[0]
        assert cost(fd.Function(source.function_space(), val=x)) == pytest.approx(value)
        assert local_values(cost.derivative()) == pytest.approx(gradient, rel=1e-6)


def stretched(cells):
    """The rod (0, 1) is to become (0, 1.2), on which the wanted deflection is the true one."""
    mesh = fd.UnitIntervalMesh(cells)
    move = fd.Function(mesh.coordinates.function_space())
    control, (x,) = Control(move), fd.SpatialCoordinate(mesh)
    penalty = fd.assemble(1e-6 * fd.inner(grad(move), grad(move)) * dx)
    mesh.coordinates.assign(mesh.coordinates + move)
    space = fd.FunctionSpace(mesh, "CG", 1)
    state, test = fd.Function(space), fd.TestFunction(space)
    ends = fd.DirichletBC(space, 0, "on_boundary")
    fd.solve((dot(grad(state), grad(test)) - 2 * test) * dx == 0, state, ends)
    cost = penalty + fd.assemble((state - x * (1.2 - x)) ** 2 * dx)
    return mesh, {"cost": ReducedFunctional(cost, control)}


def test_a_shape_is_found_wherever_the_last_run_left_the_meshes():
    (mesh, outputs), (_, coarse) = stretched(210), stretched(30)
    starts = []
    for _ in range(2):
        simulator, m = TapedSimulator(outputs, [coarse]), pyo.ConcreteModel()
        m.u = simulator.variables(initialize=0)
        m.pde = simulator.block(m.u)
        m.cost = pyo.Objective(expr=m.pde.outputs["cost"])
        results = pyo.SolverFactory("tunable_sqp").solve(m)
        pyo.assert_optimal_termination(results)
        starts.append(results.solver.history[1].objective)
        outputs["cost"](fd.Function(mesh.coordinates.function_space()))
        simulator.load(m.u)
        assert np.sort(mesh.coordinates.dat.data_ro)[[0, -1]] == pytest.approx([0, 1.2], abs=1e-3)
        outputs["cost"].controls[0].control.zero()
    assert starts[0] == pytest.approx(starts[1])


def test_two_fields_may_have_any_units():
    found, mesh = [], fd.UnitIntervalMesh(110)
    for unit in (1.0, 1e9):
        residual, state, source, outputs, ends = forms(mesh)
        sink, test = fd.Function(source.function_space()), residual.arguments()[0]
        controls, share = [Control(source), Control(sink)], sink / fd.Constant(unit)
        fd.solve(residual + share * test.dx(0) * dx == 0, state, ends)
        cost = fd.assemble(outputs["cost"] + 1e-3 * share**2 * dx)
        simulator, m = TapedSimulator({"J": ReducedFunctional(cost, controls)}), pyo.ConcreteModel()
        m.u = simulator.variables()
        m.pde = simulator.block(m.u)
        m.cost = pyo.Objective(expr=m.pde.outputs["J"])
        pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
        found.append((pyo.value(m.cost), simulator.counts()["fom_solves"]))
    assert found[1] == (pytest.approx(found[0][0], rel=1e-8), pytest.approx(found[0][1], abs=2))


def test_a_start_outside_the_bounds_is_moved_without_a_word(caplog):
    m = pyo.ConcreteModel()
    m.u = TapedSimulator(rod(4)).variables(bounds=(1, None))
    assert [u.value for u in m.u.values()] == [1] * 5
    assert not caplog.records


def test_a_schedule_does_not_lose_dirichlet_data_that_change():
    tape = get_working_tape()
    tape.enable_checkpointing(SingleMemoryStorageSchedule())
    residual, state, source, outputs, _ = forms(fd.UnitIntervalMesh(4))
    control, data, total = Control(source), fd.Function(state.function_space()), 0.0
    ends = fd.DirichletBC(state.function_space(), data, "on_boundary")
    for step in tape.timestepper(iter(range(3))):
        data.assign(0.1 * step)
        fd.solve(residual == 0, state, ends)
        total += fd.assemble(outputs["mean"])
    taped = float(total)
    model = TapedSimulator({"total": ReducedFunctional(total, control)})._full
    model.jacobian(np.ones(5))
    assert model.value(np.zeros(5)) == pytest.approx([taped])


def wave(cells):
    """A source that is to raise a standing wave, which a coarse mesh puts out of phase."""
    mesh = fd.UnitIntervalMesh(cells)
    space, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    state, source, test = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    control, square = Control(source), fd.Constant((9.2 * np.pi) ** 2)
    residual = (dot(grad(state), grad(test)) - (square * state + source) * test) * dx
    fd.solve(residual == 0, state, fd.DirichletBC(space, 0, "on_boundary"))
    cost = fd.assemble((state - fd.sin(9 * np.pi * x)) ** 2 * dx(degree=4))
    return {"cost": ReducedFunctional(cost, control)}


@pytest.mark.parametrize("cells", [[16], [12, 20]], ids=str)
def test_a_coarse_tape_that_misleads_leaves_no_worse_a_point_than_the_start(cells):
    outputs = wave(256)
    simulator, m = TapedSimulator(outputs, [wave(n) for n in cells]), pyo.ConcreteModel()
    m.u = simulator.variables()
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=m.pde.outputs["cost"])
    pyo.SolverFactory("tunable_sqp").solve(m, options={"max_iter": 1})
    assert simulator.counts()["coarse_solves"] > 0
    x = np.array([u.value for u in m.u.values()])
    assert simulator._full.value(x)[0] <= float(outputs["cost"].functional)


def test_a_coarse_tape_is_not_run_where_the_solver_s_own_steps_take_the_time():
    assert not TapedSimulator(wave(20_000), [wave(200)])._coarse
