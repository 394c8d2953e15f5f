"""What LowFidelity, AtTolerance and pyMOR's reduced basis save on their examples.

    python benchmarks/ready_made.py [low-fidelity] [valley] [at-tolerance] [pymor]

The figures are counts, so they do not depend on the machine's load.
"""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import rosen, rosen_der

from pyomo_tunable import LowFidelity, Summary, TunableBlock

EXAMPLES = Path(__file__).parents[1] / "examples"
FIN_STARTS = (-1.0, -3.0, 0.5)
FORCE_STARTS = (0.0, 0.3, -0.2)
FIXED_TOLERANCES = (1e-7, 1e-8, 1e-9, 1e-10, 1e-11)
REFERENCE_TOLERANCE = 1e-13
GRID_INTERVALS = 50
PYMOR_CRITICALITY = 1e-6


def example(name: str) -> Any:
    """The names that a file in examples/ defines."""
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def solve(model: Any, start: float | None = None, **options: Any) -> Summary:
    """Solves with tunable_sqp, from ``start`` in every variable if that is given."""
    if start is not None:
        for variable in model.component_data_objects(pyo.Var, descend_into=False):
            variable.set_value(start)
    results = pyo.SolverFactory("tunable_sqp").solve(model, options=options)
    pyo.assert_optimal_termination(results)
    return results.solver.summary


def row(*cells: Any, heading: bool = False) -> None:
    """Prints a row of a Markdown table."""
    print("\n" * heading + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("|" + "---|" * len(cells))


def low_fidelity() -> None:
    """Fine-mesh values and Jacobians for the fin, with good and useless cheap models."""
    fin = example("low_fidelity")
    coarse, fine = fin.Fin(40), fin.Fin(2000)
    builders = {
        "none (exact SQP)": None,
        "40 cells": LowFidelity(coarse.value, coarse.jacobian),
        "10 cells, no Jacobian": LowFidelity(fin.Fin(10).value),
        "useless: constant": LowFidelity(lambda x: [0, 0]),
        "useless: wrong sign": LowFidelity(lambda x: -coarse.value(x)),
        "useless: oscillating": LowFidelity(lambda x: np.sin(20 * x).reshape(2, 3).sum(axis=1)),
    }
    row("cheap model", *(f"from {start}" for start in FIN_STARTS), "ratio", heading=True)
    baseline = 0
    for label, builder in builders.items():
        runs = [solve(fin.fin_model(fine, builder), start) for start in FIN_STARTS]
        total = sum(run.simulations + run.jacobians for run in runs)
        baseline = baseline or total
        row(label, *(f"{r.simulations} + {r.jacobians}" for r in runs), f"{total / baseline:.2f}")


def valley() -> None:
    """A hard case for a useless cheap model: Rosenbrock's function."""
    row("cheap model in Rosenbrock's valley", "values + Jacobians", heading=True)
    for label, builder in {"none (exact SQP)": None, "constant": LowFidelity(lambda x: 0)}.items():
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(-5, 5), initialize={0: -1.2, 1: 1.0})
        m.valley = TunableBlock(m.x, ["depth"], rosen, rosen_der, surrogate=builder)
        m.depth = pyo.Objective(expr=m.valley.outputs["depth"])
        run = solve(m)
        row(label, f"{run.simulations} + {run.jacobians}")


def at_tolerance() -> None:
    """The integrator's work, beside the loosest fixed tolerance that reaches the same optimum."""
    ode = example("at_tolerance")

    def work(start: float, fixed: float | None) -> int | None:
        """``None`` unless a far tighter integration confirms the tolerances."""
        oscillator = ode.Oscillator()
        try:
            x = solve(ode.steering_model(oscillator, fixed), start, tol=1e-7).x
        except RuntimeError:
            return None
        value, jacobian, _ = ode.Oscillator().simulate(x, REFERENCE_TOLERANCE)
        multipliers = np.linalg.lstsq(jacobian[:2].T, jacobian[2], rcond=None)[0]
        stationary = np.abs(jacobian[2] - multipliers @ jacobian[:2]).max() <= 1e-7
        return oscillator.work if stationary and np.abs(value[:2]).max() <= 1e-8 else None

    row("start", "AtTolerance", "best fixed tolerance", "its work", "ratio", heading=True)
    for start in FORCE_STARTS:
        ours, works = work(start, None), ((work(start, t), t) for t in FIXED_TOLERANCES)
        best, tolerance = next((count, t) for count, t in works if count is not None)
        row(
            start,
            ours,
            f"{tolerance:.0e}",
            best,
            "failed" if ours is None else f"{ours / best:.2f}",
        )


@contextmanager
def full_solves(size: int) -> Iterator[set[bytes]]:
    """Collects the distinct linear systems of ``size`` unknowns that pyMOR solves."""
    from pymor.operators.numpy import NumpyMatrixOperator

    systems, solve = set[bytes](), NumpyMatrixOperator.apply_inverse

    def counting(operator: Any, loads: Any, *arguments: Any, **named: Any) -> Any:
        # The error estimator solves with the energy product, once and for all.
        if operator.source.dim == size and "product" not in operator.name:
            matrix = operator.matrix.data.tobytes()
            systems.update(matrix + load.tobytes() for load in loads.to_numpy().T)
        return solve(operator, loads, *arguments, **named)

    with patch.object(NumpyMatrixOperator, "apply_inverse", counting):
        yield systems


def pymor() -> None:
    """Full solves, primal and adjoint, of pyMOR's trust-region method and of ours."""
    from pymor.algorithms.tr import coercive_rb_trust_region

    wrap = example("pymor_reduced_basis")
    wrap.set_log_levels({"pymor": "ERROR"})
    fom, reference = wrap.create_fom(GRID_INTERVALS)

    def theirs(primal_dual: bool) -> Any:
        coercivity = wrap.MinThetaParameterFunctional(fom.operator.coefficients, reference)
        return coercive_rb_trust_region(
            wrap.CoerciveRBReductor(fom, None, fom.energy_product, coercivity),
            primal_dual,
            fom.parameters.space(0, np.pi),
            fom.parameters.parse(wrap.START),
            tol_criticality=PYMOR_CRITICALITY,
        )[0]

    def ours(model: Any, **options: Any) -> Any:
        # A copy has an empty cache.
        problem = wrap.diffusion_model(model.with_(), reference)
        return solve(problem, tol=PYMOR_CRITICALITY, **options).x

    methods = {
        "pyMOR's trust region": lambda: theirs(primal_dual=False),
        "pyMOR's trust region, primal-dual": lambda: theirs(primal_dual=True),
        "tunable_sqp": lambda: ours(fom),
        "exact SQP": lambda: ours(fom, use_surrogates=False),
        "with the constraint: tunable_sqp": lambda: ours(wrap.with_mean(fom)),
        "with the constraint: exact SQP": lambda: ours(wrap.with_mean(fom), use_surrogates=False),
    }
    print(f"{fom.solution_space.dim} unknowns")
    row("method", "full solves", "parameters", "cost", heading=True)
    for label, method in methods.items():
        with full_solves(fom.solution_space.dim) as systems:
            x = method()
        row(label, len(systems), f"{x[0]:.6f}, {x[1]:.6f}", f"{fom.output(x).item():.8f}")


if __name__ == "__main__":
    parts = {
        "low-fidelity": low_fidelity,
        "valley": valley,
        "at-tolerance": at_tolerance,
        "pymor": pymor,
    }
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
