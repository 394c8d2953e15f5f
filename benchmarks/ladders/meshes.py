"""Finite elements, by scikit-fem and pyMOR. The work of a solve is its number of unknowns."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import skfem
from scipy.sparse.linalg import cg, splu
from skfem.helpers import dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity

from benchmarks.ladders.case import Array, Case, Run

ZONES = 4


def _weighted(x: Array, zones: list[Any]) -> Any:
    total: Any = sum(weight * zone for weight, zone in zip(x, zones, strict=True))
    return total.tocsc()


@cache
def _plate(cells: int) -> tuple[list[Any], Array, Array]:
    """A chip of 2 cm, cooled on two sides: its zones' matrices, its heat, and two mean values."""
    edge = np.linspace(0, 0.02, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(edge, edge), skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs(lambda p: (p[0] == 0) | (p[1] == 0)))

    def zone(number: int) -> Any:
        def form(u: Any, v: Any, w: Any) -> Any:
            return (2 * (w.x[0] > 0.01) + (w.x[1] > 0.01) == number) * dot(grad(u), grad(v))

        return skfem.BilinearForm(form).assemble(basis)[free][:, free]

    def spot(x: float, y: float, width: float) -> Array:
        def form(v: Any, w: Any) -> Any:
            return np.exp(-((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2) / width**2) * v

        return skfem.LinearForm(form).assemble(basis)[free] / (np.pi * width**2)

    heat = 4e3 * spot(0.013, 0.007, 0.006) + 2e3 * spot(0.006, 0.015, 0.005)
    means = np.array([spot(0.012, 0.008, 0.005), spot(0.016, 0.016, 0.005)])
    return [zone(number) for number in range(ZONES)], heat, means


def _plate_run(x: Array, cells: int, load: float = 1.0) -> Run:
    zones, heat, means = _plate(cells)
    factors = splu(_weighted(x, zones))
    rise, adjoints = factors.solve(load * heat), factors.solve(means.T)
    return means @ rise, -adjoints.T @ np.array([zone @ rise for zone in zones]).T, heat.size


def _plate_case(kind: str, simulate: Any, fidelities: Any, has_gradients: bool = True) -> Case:
    return Case(
        kind,
        has_gradients,
        simulate,
        fidelities,
        start=[60.0] * ZONES,
        bounds=(10, 400),
        objective=lambda x, y: y[0] + 2e-4 * sum(k**2 for k in x),
        limits={1: (None, 13.0)},
    )


def chip_meshes() -> Case:
    """The conductivities of a chip's zones, in W/m/K, with a limit on a corner's temperature."""
    return _plate_case("levels", _plate_run, [8, 16, 32, 64, 128])


def chip_conjugate_gradients() -> Case:
    """The same on one mesh, with warm-started conjugate gradients. The work is their iterations."""
    zones, heat, means = _plate(40)
    loads, states = np.vstack([heat, means]), np.zeros((3, heat.size))

    def simulate(x: Array, tolerance: float) -> Run:
        matrix, steps = _weighted(x, zones), list[Any]()
        for load, state in zip(loads, states, strict=True):
            state[:] = cg(matrix, load, state, rtol=tolerance, callback=steps.append)[0]
        slopes = -states[1:] @ np.array([zone @ states[0] for zone in zones]).T
        return means @ states[0], slopes, len(steps) + 3

    def cold() -> float:
        states[:] = 0
        return 0.0

    case = _plate_case("tolerance", simulate, [1e-2, 1e-4])
    case.prepare = cold
    return case


def chip_scatter() -> Case:
    """The same with scattered conductivities and loads, averaged over 200 chips."""

    def simulate(x: Array, seed: int) -> Run:
        factors = np.random.default_rng(seed).lognormal(0, 0.25, ZONES + 1)
        value, jacobian, work = _plate_run(x * factors[:-1], 8, factors[-1])
        return value, jacobian * factors[:-1], work

    return _plate_case("average", simulate, range(200))


def _trained(has_gradients: bool) -> Case:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF

    points = np.exp(np.random.default_rng(0).uniform(np.log(20), np.log(300), (40, ZONES)))
    runs = [_plate_run(x, 12) for x in points]
    process = GaussianProcessRegressor(RBF(np.full(ZONES, 3.0)), alpha=1e-7, normalize_y=True)
    with warnings.catch_warnings(action="ignore"):
        process.fit(np.log(points), np.log([run[0] for run in runs]))

    def simulate(x: Array, level: Any) -> Run:
        if level != "trained":
            return _plate_run(x, level)
        return np.exp(process.predict(np.log(x)[None])[0]), None, 10  # as long as 10 unknowns take

    case = _plate_case("cheap", simulate, ["trained", 96], has_gradients)
    case.prepare = lambda: sum(run[2] for run in runs)
    return case


def chip_gaussian_process() -> Case:
    """A Gaussian process as the cheap model. Its 40 training runs on a coarse mesh count too."""
    return _trained(has_gradients=True)


def chip_gaussian_process_values() -> Case:
    """The same without gradients."""
    return _trained(has_gradients=False)


@cache
def _bracket(cells: int) -> tuple[list[Any], Array]:
    mesh = skfem.MeshQuad.init_tensor(
        np.linspace(0, 0.6, 6 * cells + 1), np.linspace(0, 0.1, cells + 1)
    )
    element = skfem.ElementVector(skfem.ElementQuad1())
    basis = skfem.Basis(mesh, element)
    free = basis.complement_dofs(basis.get_dofs(lambda p: p[0] == 0))
    steel, zones = linear_elasticity(*lame_parameters(2.1e11, 0.3)), []
    for number in range(6):
        inside = mesh.elements_satisfying(lambda p, number=number: p[0] // 0.1 == number)
        zones.append(steel.assemble(skfem.Basis(mesh, element, elements=inside))[free][:, free])

    def pull(middle: float) -> Array:
        def form(v: Any, w: Any) -> Any:
            return np.exp(-(((w.x[0] - middle) / 0.08) ** 2)) * v[1] / 0.01

        return skfem.LinearForm(form).assemble(basis)[free]

    return zones, np.array([pull(0.6), pull(0.3)])


def bracket() -> Case:
    """The lightest steel bracket of six thicknesses, in metres, with limits on two deflections."""

    def simulate(x: Array, cells: int) -> Run:
        zones, pulls = _bracket(cells)
        states = splu(_weighted(x, zones)).solve(pulls.T)
        bent = 5e3 * states.sum(axis=1)
        return pulls @ bent, -states.T @ np.array([zone @ bent for zone in zones]).T, bent.size

    limits: Any = {0: (None, 1e-3), 1: (None, 6e-4)}
    return Case(
        "cheap", True, simulate, [6, 24], [0.02] * 6, (1e-3, 0.1), lambda x, y: 78 * sum(x), limits
    )


def fin_shape() -> Case:
    """The outline of a cooling fin, in metres: the least metal that sheds 200 W a metre."""

    def simulate(x: Array, cells: int) -> Run:
        square = skfem.MeshTri.init_tensor(
            np.linspace(0, 1, 4 * cells + 1), np.linspace(0, 1, cells + 1)
        )
        along, across = square.p
        half = x[1] * (1 - along) ** 2 + 2 * x[2] * along * (1 - along) + x[3] * along**2
        mesh, element = skfem.MeshTri([x[0] * along, half * across], square.t), skfem.ElementTriP1()
        cooled = mesh.boundary_facets()
        cooled = cooled[(across[mesh.facets[:, cooled]] == 1).all(axis=0)]
        film = skfem.BilinearForm(lambda u, v, w: 60 * u * v).assemble(
            skfem.FacetBasis(mesh, element, facets=cooled)
        )
        matrix = film + skfem.BilinearForm(lambda u, v, w: 15 * dot(grad(u), grad(v))).assemble(
            skfem.Basis(mesh, element)
        )
        excess = 80.0 * (along == 0)
        excess = skfem.solve(*skfem.condense(matrix, x=excess, D=np.flatnonzero(along == 0)))
        return np.array([2 * (film @ excess).sum(), excess[along == 1].mean()]), None, excess.size

    def metal(x: Any, y: Any) -> Any:
        return 7900 * x[0] * (x[1] + x[2] + x[3]) * 2 / 3

    bounds, limits = ([0.01, 2e-4, 2e-4, 2e-4], [0.2, 0.02, 0.02, 0.02]), {0: (200.0, None)}
    start = [0.05, 4e-3, 3e-3, 2e-3]
    return Case("levels", False, simulate, [3, 10, 36], start, bounds, metal, dict(limits))


@cache
def _blocks(cells: int) -> Any:
    from pymor.analyticalproblems.thermalblock import thermal_block_problem
    from pymor.core.logger import set_log_levels
    from pymor.discretizers.builtin import discretize_stationary_cg

    set_log_levels({"pymor": "ERROR"})
    return discretize_stationary_cg(thermal_block_problem((3, 1)), diameter=2**0.5 / cells)


def thermal_blocks() -> Case:
    """pyMOR's thermal block on three grids: the cheapest materials for a mean temperature."""

    def simulate(x: Array, cells: int) -> Run:
        model, data = _blocks(cells)
        state = model.solve(model.parameters.parse(x))
        mean = model.l2_product.apply2(model.solution_space.ones(), state).item()
        return np.array([mean, model.l2_norm(state).item()]), None, state.dim

    def price(x: Any, y: Any) -> Any:
        return x[0] + 2 * x[1] + 3 * x[2] ** 2 + 20 * y[1]

    limits: Any = {0: (None, 0.06)}
    return Case("levels", False, simulate, [6, 18, 72], [0.9] * 3, (0.1, 2), price, limits)


def reduced_basis() -> Case:
    """The builder of examples/pymor_reduced_basis.py. Here the work is the processor's time."""
    import time

    from examples import pymor_reduced_basis as example

    example.set_log_levels({"pymor": "ERROR"})
    plain, reference = example.create_fom(grid_intervals=50)
    models = [example.with_mean(plain)]

    def timed(function: Any, spent: list[float]) -> Any:
        def call(*arguments: Any) -> Any:
            began, nested = time.process_time(), sum(spent)
            result = function(*arguments)
            spent.append(time.process_time() - began - (sum(spent) - nested))
            return result

        return call

    def simulate(x: Array, level: str) -> Run:
        began = time.process_time()
        found = models[-1].output(x).ravel(), example.gradients(models[-1], x)
        return *found, time.process_time() - began

    def uncached() -> float:
        models.append(models[0].with_())
        models[-1].enable_caching("memory")
        return 0.0

    def builder(spent: list[float]) -> Any:
        build = example.ReducedBasis(models[-1], reference)

        def counted(request: Any) -> Any:
            surrogate = timed(build, spent)(request)
            for name in ("value", "jacobian", "error"):
                setattr(surrogate, name, timed(getattr(surrogate, name), spent))
            return surrogate

        return counted

    limits: Any = {1: (example.LEAST_MEAN, None)}
    problem = example.START, (0, np.pi), lambda x, y: y[0], limits
    return Case("builder", True, simulate, ["full"], *problem, uncached, builder)
