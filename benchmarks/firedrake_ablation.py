"""What each rule of the Firedrake surrogates is worth: the same problems, solved without it.

python -m benchmarks.firedrake_ablation [reduced | levels | RULE ...]

A rule stays if a problem is not solved without it, or if it saves 5% where it acts.
"""

import argparse
import gc
import logging
import runpy
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache, partial
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest import mock

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional

from benchmarks.fields.growth import heat_sink, strip
from benchmarks.fields.problems import CASES, EXAMPLES, Case, Outputs, steady_poisson
from benchmarks.fields.race import Level, ours
from firedrake_models import Simulator
from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.controls import CONTROL_COUNT
from firedrake_models.boussinesq.experiment import METHODS, build_model, make_simulator

TIME_LIMIT = 20.0


class Outcome(NamedTuple):
    """One solve. Two with the same ``work`` have done the same, whatever the clock says."""

    is_solved: bool
    seconds: float
    work: tuple[Any, ...]


def timed(simulator: Simulator, model: Any) -> Outcome:
    """The solve of a steady problem whose forms are compiled."""
    gc.collect()
    began = time.process_time()
    found = pyo.SolverFactory("tunable_sqp").solve(model, options={"time_limit": TIME_LIMIT}).solver
    seconds, counts = time.process_time() - began, simulator.counts()
    work = counts["fom_solves"], simulator.full.counts.back_solves, *counts.values()
    return Outcome(found.reason == "optimal", seconds, work)


@cache
def declared(declare: Callable[..., Any], *arguments: Any) -> Any:
    """Meshes and forms are made once for all rules."""
    return declare(*arguments)


@cache
def example(name: str) -> dict[str, Any]:
    """What an example defines."""
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def flow(reynolds: float, refinement: int, target: float, noise: float = 0.0) -> Outcome:
    """The Boussinesq problem."""
    given = declared(Boussinesq, reynolds, 200 * reynolds, 0.72, refinement)
    simulator = make_simulator(given, METHODS["tunable_sqp"])
    start = noise * np.random.default_rng(0).standard_normal(CONTROL_COUNT)
    return timed(simulator, build_model(given, simulator, target, list(start)))


def steady(declare: Any, build: Callable[[Simulator], Any], *cells: int) -> Outcome:
    """A steady problem on these meshes, the finest last."""
    *coarse, problem = problems = [declared(declare, each) for each in cells]
    with ExitStack() as stack:
        for each in problems:
            each.shared = each.shared or {}
            stack.enter_context(each.preserved())
        simulator = Simulator(problem, coarse)
        simulator.compile()
        return timed(simulator, build(simulator))


def from_example(name: str, declare: str, *cells: int) -> Outcome:
    """A steady example."""
    return steady(example(name)[declare], example(name)["build_model"], *cells)


def least_cost(bounds: tuple[Any, Any], simulator: Simulator, start: float = 0.0) -> Any:
    """The model of the fields benchmark's steady problems, from ``start`` with changing signs."""
    model = pyo.ConcreteModel()
    model.u = simulator.variables(bounds=bounds)
    for index in model.u if start else ():
        model.u[index].value = start * (-1) ** index
    model.pde = simulator.block(model.u)
    model.cost = pyo.Objective(expr=model.pde.outputs["cost"])
    if "volume" in model.pde.outputs:
        model.limit = pyo.Constraint(expr=model.pde.outputs["volume"] <= 0.4)
    return model


def stretched(cells: int) -> Outputs:
    """A rod whose length is to be found. Its inner nodes have next to no effect."""
    mesh = fd.UnitIntervalMesh(cells)
    move = fd.Function(mesh.coordinates.function_space())
    control, (x,) = Control(move), fd.SpatialCoordinate(mesh)
    penalty = fd.assemble(1e-6 * inner(grad(move), grad(move)) * dx)
    mesh.coordinates.assign(mesh.coordinates + move)
    space = fd.FunctionSpace(mesh, "CG", 1)
    state, test = fd.Function(space), fd.TestFunction(space)
    ends = fd.DirichletBC(space, 0, "on_boundary")
    fd.solve((inner(grad(state), grad(test)) - 2 * test) * dx == 0, state, ends)
    cost = penalty + fd.assemble((state - x * (1.2 - x)) ** 2 * dx)
    return {"cost": ReducedFunctional(cost, control)}


def taped(case: Case, *sizes: tuple[int, ...]) -> Outcome:
    """A problem on new tapes of these sizes, the finest last."""
    *coarse, fine = (Level(case, size) for size in sizes)
    found = ours(fine, coarse, TIME_LIMIT)
    work = found["fom_solves"], found["coarse_solves"]
    return Outcome(found["status"] == "optimal", found["seconds"], work)


FREE = partial(least_cost, (None, None))
PROBLEMS: dict[str, dict[str, Callable[[], Outcome]]] = {
    "reduced": {
        "Re 10": partial(flow, 10, 6, 0.727632),
        "Re 100": partial(flow, 100, 10, 0.789838),
        "Re 200": partial(flow, 200, 10, 0.675911),
        "Re 100, low target": partial(flow, 100, 6, 0.5),
        "Re 150, random start": partial(flow, 150, 7, 0.7, 0.5),
        "reactor": partial(from_example, "reaction_diffusion", "reactor", 16, 96),
        "reactor, one mesh": partial(from_example, "reaction_diffusion", "reactor", 64),
        "conductivity": partial(from_example, "conductivity_design", "plate", 14, 56),
        "conductivity, one mesh": partial(from_example, "conductivity_design", "plate", 28),
        "strip": partial(steady, strip, FREE, 2, 10),
        "strip, far start": partial(steady, strip, partial(FREE, start=0.05), 1, 8),
        "strip, one mesh": partial(steady, strip, FREE, 6),
    },
    "levels": {
        "wells": partial(taped, CASES["wells"], (32,), (96,)),
        "coefficient, three meshes": partial(taped, CASES["coefficient"], (12,), (24,), (64,)),
        "shape": partial(taped, CASES["shape"], (2,), (4,)),
        "heat sink": partial(taped, CASES["heat-sink"], (12,), (24,)),
        "initial state": partial(taped, CASES["initial-state"], (8, 2), (16, 2)),
        "dirichlet": partial(taped, CASES["dirichlet"], (4,), (12,)),
        "rod": partial(taped, Case(stretched, (), ()), (30,), (210,)),
        "steady Poisson": partial(steady, steady_poisson, partial(least_cost, (-2, 1)), 6, 24, 100),
        "steady heat sink": partial(steady, heat_sink, partial(least_cost, (0, 1)), 10, 30),
    },
}

# Each rule is a name in firedrake_models, with the value that turns it off.
RULES: dict[str, dict[str, Any]] = {
    "reduced": {
        "reduced.builder.MISS_TO_KEEP": 0.0,
        "reduced.builder.MISS_TO_LEND": np.inf,
        "reduced.builder.MISS_TO_BORROW": np.inf,
        "reduced.builder.refine_snapshots": lambda projection, _: projection.snapshots,
        "reduced.correction.pays": lambda _: True,
        "reduced.correction.UNLIKE": 1e-9,
        "reduced.correction.SLOWEST_RATE": np.inf,
        "reduced.projection.LARGEST_MISS": np.inf,
        "reduced.snapshots.MAX_EXTRAS": 0,
        "reduced.level.POINTS_PER_CONTROL": 0,
    },
    "levels": {
        "levels.builder.INNER_LEVEL_COST": 0.0,
        "levels.builder.MAX_FAILURES": 10**6,
        "levels.builder.USELESS": 1e99,
        "taped.prices.WORTHWHILE": 0.0,
        "taped.prices.SMALL_TAPE": 0,
    },
}


def solved(suite: str, change: AbstractContextManager[Any]) -> dict[str, Outcome]:
    """All problems of a suite, under a change to the code."""
    with change:
        return {name: solve() for name, solve in PROBLEMS[suite].items()}


def row(rule: str, found: dict[str, Outcome], usual: dict[str, Outcome]) -> str:
    """How the problems fare without a rule."""
    ratios = {
        name: each.seconds / usual[name].seconds
        for name, each in found.items()
        if each.work != usual[name].work
    }
    if not ratios:
        return f"| `{rule}` | 0 | | | |"
    worst = max(ratios, key=ratios.__getitem__)
    unsolved = ", ".join(name for name, each in found.items() if not each.is_solved)
    times = f"{geometric_mean(ratios.values()):.2f} | {ratios[worst]:.2f} ({worst})"
    return f"| `{rule}` | {len(ratios)} | {times} | {unsolved} |"


def main() -> None:
    """The command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="suites, or the ends of rules' names")
    names = tuple(parser.parse_args().names or RULES)
    logging.disable(logging.WARNING)
    print("| without | problems changed | their time, geometric mean | worst | not solved |")
    print("|---|---|---|---|---|")
    for suite, rules in RULES.items():
        if chosen := [rule for rule in rules if suite in names or rule.endswith(names)]:
            solved(suite, nullcontext())  # loads the kernels
            usual = solved(suite, nullcontext())
        for rule in chosen:
            found = solved(suite, mock.patch(f"firedrake_models.{rule}", rules[rule]))
            print(row(rule, found, usual), flush=True)


if __name__ == "__main__":
    main()
