"""pyMOR's reduced basis and its certified error estimator as a surrogate (pip install pymor).

The problem is that of pyMOR's trust_region demo: an elliptic equation with two diffusion parameters
and a linear cost. It is solved as it stands, and then with a lower limit on the solution's mean.
"""

import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pymor.core.exceptions import ExtensionError
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor
from pymordemos.linear_optimization import create_fom

from pyomo_tunable import Request, Surrogate, TunableBlock

Array = NDArray[np.float64]
START = (0.25, 2.5)
LEAST_MEAN = 0.13


class ReducedBasis:
    """Builds reduced models of a symmetric, coercive pyMOR model with linear outputs."""

    def __init__(self, fom: Any, reference: Any) -> None:
        self.fom = fom
        self.fom.enable_caching("memory")
        self.coercivity = MinThetaParameterFunctional(fom.operator.coefficients, reference)

    def __call__(self, request: Request) -> Surrogate:
        """Extends the last basis so that values and gradients are exact at the iterate."""
        fom, mu = self.fom, self.fom.parameters.parse(request.x)
        # The reductor keeps what it has projected, so a build pays only for the new vectors.
        reductor = getattr(request.previous, "reductor", None) or CoerciveRBReductor(
            fom, None, fom.energy_product, self.coercivity
        )
        if not request.refinements:
            # The cost's adjoint is a multiple of the solution; other outputs need their own.
            loads = fom.rhs.as_range_array(mu).copy()
            loads.append(fom.output_functional.as_source_array(mu)[1:])
            snapshots = fom.operator.assemble(mu).apply_inverse(loads)  # one factorisation
            with suppress(ExtensionError):  # the basis holds them already
                reductor.extend_basis(snapshots)
        rom = reductor.reduce()
        surrogate: Any = Surrogate(
            value=rom.output,
            jacobian=lambda x: gradients(rom, x),
            error=lambda x: rom.estimate_output_error(rom.parameters.parse(x)),
        )
        surrogate.reductor = reductor
        return surrogate


def gradients(model: Any, x: Array) -> Array:
    """The Jacobian of a pyMOR model's outputs."""
    return model.output_d_mu(x).to_numpy().reshape(-1, x.size)


def with_mean(fom: Any) -> Any:
    """The model with the solution's mean over the square as a second output."""
    weights = fom.l2_0_product.apply(fom.solution_space.ones()).to_numpy().ravel() / 4
    cost = fom.output_functional
    rows = [np.outer([1, 0], part.as_source_array().to_numpy()) for part in cost.operators]
    outputs = cost.with_(
        operators=[*map(NumpyMatrixOperator, [*rows, np.outer([0, 1], weights)])],
        coefficients=[*cost.coefficients, 1.0],
    )
    return fom.with_(output_functional=outputs)


def diffusion_model(fom: Any, reference: Any) -> pyo.ConcreteModel:
    """Minimises the first output, with a limit on the second if there is one."""
    m = pyo.ConcreteModel()
    m.mu = pyo.Var([0, 1], bounds=(0, np.pi), initialize=dict(enumerate(START)))
    m.pde = TunableBlock(
        inputs=m.mu,
        outputs=["cost", "mean"][: fom.dim_output],
        value=fom.output,
        jacobian=lambda x: gradients(fom, x),
        surrogate=ReducedBasis(fom, reference),
    )
    m.cost = pyo.Objective(expr=m.pde.outputs["cost"])
    if fom.dim_output > 1:
        m.limit = pyo.Constraint(expr=m.pde.outputs["mean"] >= LEAST_MEAN)
    return m


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    full_model, reference = create_fom(grid_intervals=10 if "--small" in sys.argv else 50)
    for fom in (full_model, with_mean(full_model)):
        model = diffusion_model(fom, reference)
        pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model, tee=True))
        print(f"\nParameters: {[round(mu.value, 6) for mu in model.mu.values()]}\n")
