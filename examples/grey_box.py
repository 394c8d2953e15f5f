"""A model written for Pyomo's ``cyipopt`` solver, solved as it is.

The grey box is a water pipe. Its inputs are the diameter and the friction factor, which Colebrook's
equation ties together as a residual, and its output is the loss of head. The model trades the cost
of the pipe against that of pumping.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

from pyomo_tunable import check_block

FLOW, LENGTH, ROUGHNESS, VISCOSITY, GRAVITY = 0.05, 2000.0, 1e-4, 1e-6, 9.81  # SI units


class Pipe(ExternalGreyBoxModel):
    """Colebrook's equation and the Darcy-Weisbach loss."""

    def input_names(self) -> list[str]:
        return ["diameter", "friction"]

    def equality_constraint_names(self) -> list[str]:
        return ["colebrook"]

    def output_names(self) -> list[str]:
        return ["head"]

    def finalize_block_construction(self, block: Any) -> None:
        block.inputs["diameter"].bounds, block.inputs["diameter"].value = (0.05, 1.0), 0.15
        block.inputs["friction"].bounds, block.inputs["friction"].value = (0.005, 0.1), 0.03

    def set_input_values(self, input_values: np.ndarray) -> None:
        self.diameter, self.friction = input_values
        reynolds = 4 * FLOW / (np.pi * self.diameter * VISCOSITY)
        self.rough = ROUGHNESS / (3.7 * self.diameter)
        self.viscous = 2.51 / (reynolds * np.sqrt(self.friction))
        self.head = 8 * self.friction * LENGTH * FLOW**2 / (GRAVITY * np.pi**2 * self.diameter**5)

    def evaluate_equality_constraints(self) -> np.ndarray:
        return np.array([self.friction**-0.5 + 2 * np.log10(self.rough + self.viscous)])

    def evaluate_jacobian_equality_constraints(self) -> coo_matrix:
        outer = 2 / (np.log(10) * (self.rough + self.viscous))
        by_diameter = outer * (self.viscous - self.rough) / self.diameter
        by_friction = -(self.friction**-0.5 + outer * self.viscous) / (2 * self.friction)
        return coo_matrix([[by_diameter, by_friction]])

    def evaluate_outputs(self) -> np.ndarray:
        return np.array([self.head])

    def evaluate_jacobian_outputs(self) -> coo_matrix:
        return coo_matrix([[-5 * self.head / self.diameter, self.head / self.friction]])


m = pyo.ConcreteModel()
m.pipe = ExternalGreyBoxBlock(external_model=Pipe())
m.pump = pyo.Constraint(expr=m.pipe.outputs["head"] <= 10)
m.cost = pyo.Objective(expr=600 * m.pipe.inputs["diameter"] ** 1.5 + m.pipe.outputs["head"])
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

assert check_block(m.pipe).passed
pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m, tee=True))
print(f"\nDiameter: {m.pipe.inputs['diameter'].value:.4f} m")
print(f"One more metre of head from the pump would change the cost by {m.dual[m.pump]:.3f}.")
