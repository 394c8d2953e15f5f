"""A simulator gives what a fresh run of the user's script gives, or refuses and says why."""

import warnings

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
import pytest
from checkpoint_schedules import Revolve
from firedrake import div, dx, grad, inner
from firedrake.adjoint import (
    Control,
    EnsembleReducedFunctional,
    ReducedFunctional,
    Tape,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)

from firedrake_models import Simulator, SteadyProblem, TapedSimulator, internals
from firedrake_models.full import linear
from firedrake_models.problem import local_values
from firedrake_models.taped import kept_blocks
from pyomo_tunable import CheckpointError

pytestmark = pytest.mark.usefixtures("quick_compiler")

ONE_STEP = {"snes_type": "ksponly"}
TIGHT = {"snes_rtol": 1e-13, "snes_stol": 1e-13}
START, SECOND = np.linspace(1.0, 2.0, 5), np.array([3.0, 1.5, 4.0, 2.5, 2.0])


@pytest.fixture(autouse=True)
def taping():
    with set_working_tape(Tape()):
        continue_annotation()
        yield
        pause_annotation()


class Rod:
    """The parts of a script. All scripts share a few forms, whose numbers are Constants."""

    space = None

    def __init__(self, values):
        Rod.space = space = Rod.space or fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
        self.f, self.u = fd.Function(space, val=np.array(values)), fd.Function(space)
        self.control = Control(self.f)
        self.v, self.trial = fd.TestFunction(space), fd.TrialFunction(space)
        self.ends = fd.DirichletBC(space, 0, "on_boundary")

    def matrix(self, k=1.0, u=None):
        k = k if isinstance(k, fd.Constant) else fd.Constant(k)
        return k * inner(grad(self.trial if u is None else u), grad(self.v)) * dx

    def residual(self, source, k=1.0, cubic=50.0):
        reaction = fd.Constant(cubic) * self.u**3
        return self.matrix(k, self.u) + (reaction - source) * self.v * dx

    def cost(self):
        return fd.assemble(self.u**2 * dx)


def fresh(script, x, **keywords):
    with stop_annotating():
        return script(Rod(x), **keywords)


def taped(script, start=START, **keywords):
    rod = Rod(start)
    return {"J": ReducedFunctional(script(rod, **keywords), rod.control)}


def assert_same(simulator, script, x=SECOND, **keywords):
    model, way = simulator._full, 1e-4 * np.array([1.0, -2.0, 0.5, 1.5, -1.0])
    ahead, behind = (fresh(script, x + sign * way, **keywords) for sign in (1, -1))
    assert model.value(x)[0] == pytest.approx(fresh(script, x, **keywords), rel=1e-7, abs=0)
    assert model.jacobian(x)[0] @ way == pytest.approx((ahead - behind) / 2, rel=1e-4, abs=0)


def is_all_kept(simulator):
    (run,) = simulator._full.taped_runs
    return all(b in run.kept.kept for b in run.blocks if isinstance(b, internals.GenericSolveBlock))


def switch(rod):
    source = 2 * rod.f + fd.conditional(rod.u > 0.5, 5, 0)
    fd.solve(rod.matrix(u=rod.u) - source * rod.v * dx == 0, rod.u, rod.ends)
    return rod.cost()


def another_jacobian(rod):
    other = fd.derivative(rod.residual(rod.f, k=2.0), rod.u)
    problem = fd.NonlinearVariationalProblem(rod.residual(rod.f), rod.u, rod.ends, J=other)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=ONE_STEP)
    for _ in range(2):
        solver.solve()
    return rod.cost()


def edited_for_a_solver(rod):
    options, problem = (
        dict(TIGHT),
        fd.NonlinearVariationalProblem(rod.residual(rod.f), rod.u, rod.ends),
    )
    fd.NonlinearVariationalSolver(problem, solver_parameters=options).solve()
    options |= ONE_STEP
    return rod.cost()


def edited_for_solve(rod):
    options = dict(TIGHT)
    fd.solve(rod.residual(rod.f) == 0, rod.u, rod.ends, solver_parameters=options)
    options |= ONE_STEP
    return rod.cost()


def insulated(rod, **keywords):
    fd.solve(rod.matrix() == rod.f * rod.v.dx(0) * dx, rod.u, **keywords)
    return fd.assemble(inner(grad(rod.u), grad(rod.u)) * dx)


def insulated_with_null_pivots(rod):
    return insulated(rod, solver_parameters={"mat_mumps_icntl_24": 1})


def insulated_by_iteration(rod):
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
    return insulated(rod, solver_parameters=options)


def insulated_with_its_null_space(rod):
    constants = fd.VectorSpaceBasis(constant=True, comm=fd.COMM_WORLD)
    options = {"pc_type": "lu", "pc_factor_shift_type": "nonzero", "ksp_rtol": 1e-12}
    return insulated(rod, nullspace=constants, solver_parameters=options) + rod.cost()


def named_solver(rod):
    ends = fd.DirichletBC(rod.space, rod.f, "on_boundary")
    problem = fd.NonlinearVariationalProblem(rod.residual(rod.f), rod.u, ends)
    keywords = {"options_prefix": "rod", "appctx": {"source": rod.f}, "solver_parameters": TIGHT}
    fd.NonlinearVariationalSolver(problem, **keywords).solve()
    return rod.cost()


def solver_with_a_callback(rod):
    ends = fd.DirichletBC(rod.space, rod.f, "on_boundary")
    problem = fd.NonlinearVariationalProblem(rod.residual(rod.f), rod.u, ends)
    fd.NonlinearVariationalSolver(problem, post_function_callback=lambda *_: None).solve()
    return rod.cost()


def assembled_source(rod):
    fd.solve(rod.matrix() == fd.assemble(rod.f * rod.v * dx), rod.u, rod.ends)
    return rod.cost()


def parts_of_a_mixed_function(rod):
    both = fd.Function(rod.space * rod.space)
    first, second = both.subfunctions
    first.assign(2 * rod.f)
    second += first + rod.f
    source = fd.Function(rod.space).assign(second - first / 4)
    fd.solve(rod.matrix() == source * rod.v * dx, rod.u, rod.ends)
    return rod.cost()


def updated_in_place(rod):
    (part,) = rod.u.assign(0.5).subfunctions
    for _ in range(2):
        part += 2 * rod.f
        fd.solve(rod.residual(rod.u.copy(deepcopy=True)) == 0, rod.u, solver_parameters=TIGHT)
    rod.u += rod.f
    rod.u *= 0.5
    return rod.cost()


def noisy_data(rod):
    fd.solve(rod.residual(fd.Function(rod.space).assign(3.0)) == 0, rod.u, rod.ends)
    data = fd.Function(rod.space).assign(2 * rod.u)
    data.dat.data[:] += 0.5
    fd.solve(rod.residual(data) == 0, rod.u, rod.ends, solver_parameters=TIGHT)
    data = fd.Function(rod.space).assign(rod.u + rod.f)
    fd.solve(rod.residual(data) == 0, rod.u, rod.ends, solver_parameters=TIGHT)
    return rod.cost()


@pytest.mark.parametrize(
    "script",
    [
        switch,
        another_jacobian,
        edited_for_a_solver,
        edited_for_solve,
        insulated_with_null_pivots,
        insulated_by_iteration,
        insulated_with_its_null_space,
        named_solver,
        solver_with_a_callback,
        assembled_source,
        parts_of_a_mixed_function,
        updated_in_place,
        noisy_data,
    ],
)
def test_a_replay_has_the_value_and_the_slope_of_the_script(script):
    outputs = taped(script)
    for _ in range(2):  # the second finds the first one's values on the tape
        simulator = TapedSimulator(outputs)
        assert_same(simulator, script)
    assert is_all_kept(simulator) or script in (solver_with_a_callback, insulated_with_null_pivots)


@pytest.mark.parametrize("script", [switch, another_jacobian, named_solver, solver_with_a_callback])
def test_a_start_at_zero_hides_nothing(script):
    assert_same(TapedSimulator(taped(script, 0 * START)), script)


def steps(rod, change, count=3):
    clock, weight = fd.Constant(1.0), fd.Function(rod.space).assign(1.0)
    cost = 0.0
    for step in get_working_tape().timestepper(iter(range(count))):
        fd.solve(rod.matrix(clock) == weight * rod.f * rod.v * dx, rod.u, rod.ends)
        cost += rod.cost()
        change(clock, weight, step + 2.0)
    return cost


def tick(clock, weight, time):
    clock.assign(time)


def tick_unseen(clock, weight, time):
    clock.assign(time, annotate=False)


def overwrite(clock, weight, time):
    weight.dat.data[:] = time


@pytest.mark.parametrize("schedule", [False, True])
@pytest.mark.parametrize(
    ("change", "cause"),
    [(tick, 'space "R"'), (tick_unseen, "Constant"), (overwrite, r"\.dat\.data")],
)
def test_what_the_tape_has_missed_is_refused_by_its_block(change, cause, schedule):
    if schedule:
        get_working_tape().enable_checkpointing(Revolve(3, 2))
    outputs = taped(steps, change=change)
    for _ in range(2):
        with pytest.raises(ValueError, match=rf"Block \d+ of the tape \(\w+Block.*{cause}"):
            TapedSimulator(outputs)


def test_what_the_tape_has_missed_is_noticed_at_a_start_of_zero_too():
    with pytest.raises(ValueError, match="another value later on"):
        TapedSimulator(taped(steps, 0 * START, change=tick))
    with pytest.warns(UserWarning, match="other values than on the tape"):
        TapedSimulator(taped(steps, 0 * START, change=overwrite))

    def doubled(rod):
        ends = fd.DirichletBC(rod.space, 2 * rod.f, "on_boundary")
        fd.solve(rod.residual(rod.f) == 0, rod.u, ends)
        return rod.cost()

    with pytest.raises(ValueError, match="expression of a control"):
        TapedSimulator(taped(doubled, 0 * START))


def two_stages(rod, k, level, heat):
    """The first solve depends on no control."""
    fd.solve(rod.matrix(k) == heat * rod.v * dx, rod.u, fd.DirichletBC(rod.space, level, 1))
    source = fd.Function(rod.space).assign(rod.u + rod.f)
    fd.solve(rod.matrix(k) == source * rod.v * dx, rod.u, rod.ends)
    return rod.cost()


def data_of_stages():
    heat = fd.Function(Rod(START).space, val=START.copy())
    return {"k": fd.Constant(1.0), "level": fd.Constant(1.0), "heat": heat}


@pytest.mark.parametrize("name", ["k", "level"])
@pytest.mark.parametrize("when", ["taping", "paused", "after a simulator"])
def test_a_changed_constant_reaches_the_blocks_that_depend_on_no_control(name, when):
    data = data_of_stages()
    outputs = taped(two_stages, **data)
    earlier = [TapedSimulator(outputs)] if when == "after a simulator" else []
    for simulator in earlier:
        simulator._full.value(SECOND)
    data[name].assign(3.0, annotate=when == "taping")
    with warnings.catch_warnings(action="error"):
        simulators = [TapedSimulator(outputs), *earlier]
    for simulator in simulators:
        assert_same(simulator, two_stages, **data)


@pytest.mark.parametrize("how", ["load", "update"])
def test_another_control_s_new_value_reaches_them_too(how):
    data = data_of_stages()
    other, outputs = Control(data["heat"]), taped(two_stages, **data)
    if how == "load":
        TapedSimulator({"J": ReducedFunctional(outputs["J"].functional, other)}).load(SECOND)
    else:
        data["heat"] = fd.Function(Rod.space, val=SECOND.copy())
        other.update(data["heat"])
    with warnings.catch_warnings(action="error" if how == "load" else "ignore"):
        simulator = TapedSimulator(outputs)
    assert_same(simulator, two_stages, **data)


def solve(simulator, **options):
    m = pyo.ConcreteModel()
    m.u = simulator.variables(bounds=(0.5, 4))
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=(m.pde.outputs["J"] - 0.1) ** 2)
    return pyo.SolverFactory("tunable_sqp").solve(m, options=options)


def test_an_ensemble_with_other_data_cannot_resume(tmp_path):
    def ensemble(k):
        rod = Rod(START)
        cost = two_stages(rod, **data_of_stages() | {"k": fd.Constant(k)})
        members = fd.Ensemble(fd.COMM_WORLD, 1)
        return TapedSimulator({"J": EnsembleReducedFunctional(cost, rod.control, members)})

    first, second = ensemble(1.0), ensemble(1.0)
    for simulator in (first, second):
        solve(simulator, checkpoint=tmp_path / "runs")
    assert second.counts()["fom_solves"] == 0
    assert_same(first, two_stages, **data_of_stages())
    with pytest.raises(CheckpointError, match="identity"):
        solve(ensemble(2.0), checkpoint=tmp_path / "runs")


def test_conditions_made_in_the_loop_share_one_factorisation(monkeypatch):
    def script(rod):
        matrix, cost = rod.matrix(), 0.0
        for step in range(3):
            ends = fd.DirichletBC(rod.space, fd.Constant(0.1 * step), "on_boundary")
            fd.solve(matrix == rod.f * rod.v * dx, rod.u, ends)
            cost += rod.cost()
        return cost

    made, update = [], linear.CheckedFactors.update
    monkeypatch.setattr(linear.CheckedFactors, "update", lambda self: made.append(update(self)))
    assert_same(TapedSimulator(taped(script)), script)
    assert len(made) == 1


def test_each_output_s_callbacks_are_called():
    rod, seen = Rod(START), []
    first = ReducedFunctional(assembled_source(rod), rod.control)
    second = ReducedFunctional(
        3 * first.functional,
        rod.control,
        eval_cb_pre=lambda f: seen.append(local_values(f)[0]),
        eval_cb_post=lambda value, f: seen.append(value),
    )
    values = TapedSimulator({"J": first, "K": second})._full.value(SECOND)
    assert seen == [SECOND[0], values[1]]


def test_a_block_of_ours_that_differs_goes_to_pyadjoint(monkeypatch):
    monkeypatch.setattr(kept_blocks._Integral, "forward", lambda *_: 1.0)
    assert_same(TapedSimulator(taped(assembled_source)), assembled_source)


@pytest.mark.parametrize("factor", [-1.0, 3.0])
@pytest.mark.parametrize("whose", ["ours", "both"])
def test_a_gradient_that_does_not_fit_the_runs_is_noticed(monkeypatch, whose, factor):
    backward, outputs = kept_blocks._Integral.backward, taped(assembled_source)
    if whose == "ours":

        def spoilt(self, block, seed, wanted):
            return backward(self, block, factor * seed if isinstance(seed, float) else seed, wanted)

        monkeypatch.setattr(kept_blocks._Integral, "backward", spoilt)
    else:
        outputs["J"].derivative_cb_post = lambda _, slopes, __: [
            fd.assemble(factor * slope) for slope in slopes
        ]
    with pytest.warns(
        UserWarning, match="left to pyadjoint" if whose == "ours" else "does not fit"
    ):
        solve(TapedSimulator(outputs), max_iter=8)


def test_a_missing_private_name_leaves_the_tape_to_pyadjoint(monkeypatch):
    outputs = taped(edited_for_a_solver)
    monkeypatch.setattr(internals, "_ABSENT", ["firedrake.adjoint_utils.blocks.ProjectBlock"])
    with pytest.warns(UserWarning, match="no firedrake.*ProjectBlock. pyadjoint runs the whole"):
        simulator = TapedSimulator(outputs)
    assert_same(simulator, edited_for_a_solver)


def random_script(rod, seed):
    """Three solves of any kinds with any conditions, in any units, joined by assignments."""
    choose = np.random.default_rng(seed)
    unit, stiffness = 10.0 ** choose.integers(-12, 13, 2)
    scale, source, cost = fd.Constant(unit), fd.Function(rod.space), 0.0
    for _ in range(3):
        match choose.integers(3):
            case 0:
                source.assign(scale * rod.f - 0.5 * rod.u)
            case 1:
                source.interpolate(scale * rod.f**2 + rod.u)
            case _:
                source.assign(rod.u)
                source += unit * rod.f
        data = [0, fd.Constant(0.3 * unit), fd.Function(rod.space).assign(0.1 * source)]
        ends = [
            fd.DirichletBC(rod.space, data[choose.integers(3)], side)
            for side in choose.permutation([1, 2]).tolist()[: choose.integers(1, 3)]
        ]
        load = fd.Function(rod.space).assign(stiffness * source)
        residual = rod.residual(load, stiffness, stiffness / unit**2)
        krylov = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-13, "ksp_atol": 0.0}
        options = [{}, krylov][choose.integers(2)]
        match choose.integers(5):
            case 0:
                equation = rod.matrix(stiffness) == load * rod.v * dx
            case 1:
                equation = rod.matrix(stiffness) == fd.assemble(load * rod.v * dx)
            case 2:
                equation, options = residual == 0, options | ONE_STEP
            case _:
                equation, options = residual == 0, options | TIGHT
        if equation.lhs is residual and choose.integers(2):
            problem = fd.NonlinearVariationalProblem(residual, rod.u, ends)
            fd.NonlinearVariationalSolver(problem, solver_parameters=options).solve()
        else:
            fd.solve(equation, rod.u, ends, solver_parameters=options)
        cost += rod.cost()
    return cost


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_solves_conditions_assignments_and_units(seed):
    simulator = TapedSimulator(taped(random_script, START * (seed % 4 > 0), seed=seed))
    assert_same(simulator, random_script, seed=seed)
    assert is_all_kept(simulator)


def stokes(mesh, viscosity, length, weight, is_closed):
    """Slow flow in SI units, driven by a heavy blob."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state, (v, q) = fd.Function(space), fd.TestFunctions(space)
    (u, p), x = fd.split(state), fd.SpatialCoordinate(mesh) / fd.Constant(length)
    viscous = fd.Constant(viscosity) * inner(grad(u), grad(v))
    residual = (viscous - p * div(v) - q * div(u) + 1e3 * weight * x[0] * v[1]) * dx
    walls = fd.DirichletBC(space.sub(0), 0, "on_boundary" if is_closed else (1, 2, 3))
    return residual, state, inner(u, u) * dx, walls


@pytest.mark.parametrize(("viscosity", "length"), [(1e21, 1e6), (1e15, 1e3), (1e-5, 1e-6)])
def test_stokes_flow_has_any_units(viscosity, length):
    def speed(viscosity, length, kind, is_closed=False):
        mesh = fd.SquareMesh(8, 8, length)
        weight = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
        residual, state, output, walls = stokes(mesh, viscosity, length, weight, is_closed)
        if kind == "steady":
            model = Simulator(SteadyProblem(residual, state, weight, {"J": output}, walls)).full
        else:
            control = Control(weight)
            fd.solve(residual == 0, state, walls, solver_parameters=ONE_STEP)
            if kind == "script":
                return 4 * fd.assemble(output)
            model = TapedSimulator({"J": ReducedFunctional(fd.assemble(output), control)})._full
        value = model.value(np.array([2.0]))[0]
        assert model.jacobian(np.array([2.0]))[0, 0] == pytest.approx(value, rel=1e-7, abs=0)
        return value * viscosity**2 / length**6

    expected = speed(1.0, 1.0, "script")
    for kind in ("taped", "steady"):
        assert speed(viscosity, length, kind) == pytest.approx(expected, rel=1e-7)
    closed = speed(1.0, 1.0, "steady", is_closed=True)
    assert speed(viscosity, length, "steady", is_closed=True) == pytest.approx(closed, rel=1e-7)


def test_a_steady_source_that_switches_on_has_the_value_of_the_script():
    rod = Rod(START)
    source = 2 * rod.f + fd.conditional(rod.u > 0.5, 5, 0)
    residual = rod.matrix(u=rod.u) - source * rod.v * dx
    model = Simulator(SteadyProblem(residual, rod.u, rod.f, {"J": rod.u**2 * dx}, rod.ends)).full
    assert model.value(SECOND)[0] == pytest.approx(fresh(switch, SECOND))


def coupled(mesh, unit=1.0):
    """A nonlinear field beside one that is in another unit."""
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    space = scalars * scalars
    state, source = fd.Function(space), fd.Function(scalars).assign(1.0)
    (a, b), (v, w) = fd.split(state), fd.TestFunctions(space)
    first = inner(grad(a), grad(v)) + (50 * a**3 - source) * v
    second = inner(grad(b), grad(w)) - fd.Constant(unit) * w
    ends = [fd.DirichletBC(space.sub(i), 0, "on_boundary") for i in (0, 1)]
    return (first + second) * dx, state, source, {"J": a**2 * dx}, ends


def test_a_small_field_converges_beside_a_large_one():
    mesh = fd.UnitIntervalMesh(4)
    models = [Simulator(SteadyProblem(*coupled(mesh, unit))).full for unit in (1.0, 1e14)]
    for x in (SECOND, 3 * SECOND):
        assert models[1].value(x) == pytest.approx(models[0].value(x), rel=1e-8)


@pytest.mark.parametrize("kind", ["steady", "taped"])
def test_a_nonlinear_mixed_problem_on_a_hierarchy_is_solved(kind):
    residual, state, source, outputs, ends = coupled(
        fd.MeshHierarchy(fd.UnitIntervalMesh(4), 2)[-1]
    )
    if kind == "steady":
        simulator = Simulator(SteadyProblem(residual, state, source, outputs, ends))
    else:
        control = Control(source)
        fd.solve(residual == 0, state, ends)
        simulator = TapedSimulator({"J": ReducedFunctional(fd.assemble(outputs["J"]), control)})
    pyo.assert_optimal_termination(solve(simulator))
    assert simulator.counts()["coarse_solves"] > 0


@pytest.mark.parametrize("degree", [1, 2], ids=["straight", "curved"])
def test_a_steady_problem_has_firedrake_s_quadrature(degree):
    line = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(line)
    places = fd.VectorFunctionSpace(line, "CG", degree)
    mesh = fd.Mesh(fd.Function(places).interpolate(fd.as_vector([x + x**2])))
    space, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, f, v = fd.Function(space), fd.Function(space, val=SECOND.copy()), fd.TestFunction(space)
    residual = inner(grad(u), grad(v)) * dx + (u + u**7) * v * dx - f * fd.sin(9 * x) * v * dx
    model = Simulator(SteadyProblem(residual, u, f, {"J": u * dx}), surrogate=None).full
    fd.solve(residual == 0, u, solver_parameters=TIGHT)
    assert float(fd.assemble(u * dx)) == pytest.approx(model.value(SECOND)[0], rel=1e-9)
