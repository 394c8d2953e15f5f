"""The Boussinesq equations behind a step, heated through the walls."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dot, ds, dx, grad, inner

from firedrake_models.boussinesq.controls import control_expansion, control_mass
from firedrake_models.boussinesq.mesh import Boundary, Region, step_mesh
from firedrake_models.problem import SteadyProblem

PAPER_PRANDTL = 0.72
PAPER_GRASHOF = {10: 2000.0, 100: 20000.0, 200: 40000.0}
PAPER_REFINEMENT = {10: 6, 100: 10, 200: 10}
CONTROL_WEIGHT = 0.01

CONTROLLED_WALLS = (int(Boundary.TOP), int(Boundary.BOTTOM))


class Boussinesq:
    """The flow of section 4 of the paper, on Taylor-Hood elements with a quadratic temperature.

    Attributes:
        problem: the state is (velocity, pressure, temperature). The output ``"vorticity"`` is
            half the integral of the squared vorticity just behind the step, and ``"heat"`` is
            the integral of the squared temperature below the step's height.
        control_mass: the mass matrix of the 34 controls.
    """

    def __init__(
        self,
        reynolds: float,
        grashof: float,
        prandtl: float = PAPER_PRANDTL,
        refinement: int = 10,
        comm: Any = fd.COMM_WORLD,
    ) -> None:
        if not (reynolds > 0 and prandtl > 0):
            raise ValueError("The Reynolds and Prandtl numbers must be positive.")
        self.reynolds, self.grashof, self.prandtl = reynolds, grashof, prandtl
        self.refinement = refinement
        self.mesh = step_mesh(refinement, comm)
        self.control_mass = control_mass()
        self.problem = self._declare()
        self._others: dict[int, Boussinesq] = {}

    def with_refinement(self, refinement: int) -> Boussinesq:
        """The same flow on another mesh."""
        if refinement not in self._others:
            numbers = self.reynolds, self.grashof, self.prandtl
            self._others[refinement] = Boussinesq(*numbers, refinement, self.mesh.comm)
        return self._others[refinement]

    def _declare(self) -> SteadyProblem:
        mesh = self.mesh
        space = (
            fd.VectorFunctionSpace(mesh, "CG", 2)
            * fd.FunctionSpace(mesh, "CG", 1)
            * fd.FunctionSpace(mesh, "CG", 2)
        )
        state = fd.Function(space)
        for part, name in zip(
            state.subfunctions, ("velocity", "pressure", "temperature"), strict=True
        ):
            part.rename(name)
        velocity, pressure, temperature = fd.split(state)
        momentum_test, mass_test, energy_test = fd.TestFunctions(space)
        control = control_expansion(mesh)

        viscosity = fd.Constant(1 / self.reynolds)
        diffusivity = fd.Constant(1 / (self.reynolds * self.prandtl))
        buoyancy = fd.Constant(self.grashof / self.reynolds**2)
        residual = (
            viscosity * inner(grad(velocity), grad(momentum_test)) * dx
            + inner(dot(grad(velocity), velocity), momentum_test) * dx
            - pressure * div(momentum_test) * dx
            - buoyancy * temperature * momentum_test[1] * dx
            - div(velocity) * mass_test * dx
            + diffusivity * inner(grad(temperature), grad(energy_test)) * dx
            + dot(velocity, grad(temperature)) * energy_test * dx
            + diffusivity * (temperature - control.function) * energy_test * ds(CONTROLLED_WALLS)
        )
        below_step = (int(Region.RECIRCULATION), int(Region.DOWNSTREAM))
        outputs = {
            "vorticity": fd.curl(velocity) ** 2 / 2 * dx(int(Region.RECIRCULATION)),
            "heat": temperature**2 * dx(below_step),
        }
        return SteadyProblem(residual, state, control, outputs, _boundary_conditions(space))


def _boundary_conditions(space: Any) -> list[fd.DirichletBC]:
    velocity, pressure, temperature = (space.sub(index) for index in range(3))
    height = fd.SpatialCoordinate(space.mesh().unique())[1]
    # Two parabolas that differ only in their constants share one compiled kernel.
    inflow, outflow = (
        fd.as_vector([fd.Constant(scale) * (height - fd.Constant(floor)) * (1 - height), 0])
        for scale, floor in ((8.0, 0.5), (1.0, 0.0))
    )
    return [
        fd.DirichletBC(velocity, 0, (int(Boundary.STEP), *CONTROLLED_WALLS)),
        fd.DirichletBC(velocity, inflow, int(Boundary.INFLOW)),
        fd.DirichletBC(velocity, outflow, int(Boundary.OUTFLOW)),
        _OutflowCorner(pressure, 0, int(Boundary.OUTFLOW)),
        fd.DirichletBC(temperature, 1, int(Boundary.STEP)),
        # Last, so that the corner which the inflow shares with the step is cold.
        fd.DirichletBC(temperature, 0, int(Boundary.INFLOW)),
    ]


class _OutflowCorner(fd.DirichletBC):
    """Fixes the pressure's free constant at the node where the outflow meets the top wall."""

    @property
    def nodes(self) -> Any:
        space = self.function_space()
        return np.intersect1d(
            space.boundary_nodes(int(Boundary.OUTFLOW)), space.boundary_nodes(int(Boundary.TOP))
        )
