"""Counts the full solves of pyMOR's own trust-region method, and of the example's builder.

python -m benchmarks.ladders.pymor_trust_region
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

from examples import pymor_reduced_basis as wrap

GRID_INTERVALS = 50
PYMOR_CRITICALITY = 1e-6


@contextmanager
def full_solves(product: Any) -> Iterator[set[bytes]]:
    """Collects the distinct full systems that pyMOR solves, but those with its ``product``."""
    from pymor.bindings.scipy import ScipySpSolveSolver

    systems, solve = set[bytes](), ScipySpSolveSolver._solve_impl

    def counting(solver: Any, matrix: Any, loads: Any, *arguments: Any) -> Any:
        if matrix.shape == product.shape and abs(matrix - product).max() > 0:
            systems.update(matrix.diagonal().tobytes() + load.tobytes() for load in loads.T)
        return solve(solver, matrix, loads, *arguments)

    with patch.object(ScipySpSolveSolver, "_solve_impl", counting):
        yield systems


def main() -> None:
    """Full solves, primal and adjoint, of pyMOR's trust-region method and of ours."""
    from pymor.algorithms.tr import coercive_rb_trust_region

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
        solver = pyo.SolverFactory("tunable_sqp")
        results = solver.solve(problem, tol=PYMOR_CRITICALITY, **options)
        pyo.assert_optimal_termination(results)
        return results.solver.summary.x

    methods = {
        "pyMOR's trust region": lambda: theirs(primal_dual=False),
        "pyMOR's trust region, primal-dual": lambda: theirs(primal_dual=True),
        "tunable_sqp": lambda: ours(fom),
        "exact SQP": lambda: ours(fom, use_surrogates=False),
        "with the constraint: tunable_sqp": lambda: ours(wrap.with_mean(fom)),
        "with the constraint: exact SQP": lambda: ours(wrap.with_mean(fom), use_surrogates=False),
    }
    print(f"{fom.solution_space.dim} unknowns")
    print("| method | full solves | parameters | cost |\n|---|---|---|---|")
    for label, method in methods.items():
        with full_solves(fom.energy_product.assemble().matrix) as systems:
            x = method()
        print(f"| {label} | {len(systems)} | {x[0]:.6f}, {x[1]:.6f} | {fom.output(x).item():.8f} |")


if __name__ == "__main__":
    main()
