"""Full solves and time of tunable_sqp and IPOPT on the two Firedrake examples.

Both solvers get the same full model and tolerance, and forms are compiled before the clock starts.
"""

import argparse
import runpy
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from firedrake_models import Simulator

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
TOLERANCE = 1e-7


@dataclass(frozen=True)
class Case:
    """An example's function that declares the problem, its meshes, and IPOPT's Hessians."""

    declare: str
    cells: int
    coarse_cells: int
    ipopt_hessians: tuple[str | None, ...]


CASES = {
    "reaction_diffusion": Case("reactor", 128, 16, ("exact",)),
    "conductivity_design": Case("plate", 84, 14, (None, "exact")),
}


def solve(example: dict[str, Any], simulator: Simulator, solver: str, start: Any = None) -> Any:
    """The solved model, with the seconds that it took as ``model.seconds``."""
    simulator.compile()
    model = example["build_model"](simulator)
    if start is not None:
        controls = next(start.component_objects(pyo.Var))
        model.component(controls.name).set_values(controls.extract_values())
    options: dict[str, Any] = {"tol": TOLERANCE}
    if solver == "tunable_ipopt":
        # Fewer solves than with the default, monotone, barrier update.
        options["mu_strategy"] = "adaptive"
    began = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, options=options)
    model.seconds = time.perf_counter() - began + (0 if start is None else start.seconds)
    pyo.assert_optimal_termination(results)
    return model


def report(name: str, simulator: Simulator, model: Any) -> None:
    """Print one row of the table."""
    counts = simulator.counts()
    objective = pyo.value(next(model.component_data_objects(pyo.Objective)))
    print(
        f"| {name} | {objective:.6f} | {counts['fom_solves']} | {counts['fom_factorizations']} "
        f"| {model.seconds:.1f} |",
        flush=True,
    )


def run(name: str, case: Case) -> None:
    """Print the table of one example."""
    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    problem, coarse = (example[case.declare](cells) for cells in (case.cells, case.coarse_cells))
    print(f"\n{name}: {problem.space.dim()} unknowns, {problem.control_count} controls\n")
    print("| solver | objective | full solves | factorisations | seconds |\n|---|---|---|---|---|")
    for label, meshes in (("tunable_sqp", [coarse]), ("tunable_sqp, no coarse mesh", [])):
        simulator = Simulator(problem, meshes)
        report(label, simulator, solve(example, simulator, "tunable_sqp"))
    for hessian in case.ipopt_hessians:
        label = "IPOPT, exact Hessian" if hessian else "IPOPT, L-BFGS"
        simulator = Simulator(problem, surrogate=None, hessian=hessian)
        report(label, simulator, solve(example, simulator, "tunable_ipopt"))
    start = solve(example, Simulator(coarse, surrogate=None), "tunable_ipopt")
    simulator = Simulator(problem, surrogate=None)
    model = solve(example, simulator, "tunable_ipopt", start)
    report("IPOPT, exact Hessian, from the coarse optimum", simulator, model)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, help="run this example alone")
    only = parser.parse_args().only
    for name, case in CASES.items():
        if only in (None, name):
            run(name, case)
