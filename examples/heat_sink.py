"""Lay out a limited volume of a good conductor so that a heated plate stays cool.

This is topology optimisation by the SIMP method, with a Helmholtz filter against checkerboards.
Writes heat_sink.png. With ``--small`` the mesh is coarse.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import pyomo.environ as pyo
from firedrake import dot, dx, grad
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation
from firedrake.pyplot import tripcolor

from firedrake_models import TapedSimulator

VOLUME, FILTER_RADIUS, CONTRAST = 0.35, 0.025, 1e-2


def taped(cells: int) -> dict[str, ReducedFunctional]:
    """The mean temperature and the conductor's volume, with ``cells`` cells a side."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    density = fd.Function(space).assign(VOLUME)
    control = Control(density)

    smooth, temperature = fd.Function(space), fd.Function(space)
    blur = FILTER_RADIUS**2 * dot(grad(trial), grad(test)) + trial * test
    fd.solve(blur * dx == density * test * dx, smooth)

    # Heat leaves through the middle fifth of the left edge.
    y = fd.SpatialCoordinate(mesh)[1]
    sink = fd.conditional(abs(y - 0.5) < 0.1, 100.0, 0.0) * trial * test * fd.ds(1)
    conductivity = CONTRAST + (1 - CONTRAST) * smooth**3
    fd.solve(conductivity * dot(grad(trial), grad(test)) * dx + sink == test * dx, temperature)
    return {
        "temperature": ReducedFunctional(fd.assemble(temperature * dx), control),
        "volume": ReducedFunctional(fd.assemble(density * dx), control),
    }


if __name__ == "__main__":
    continue_annotation()
    cells = 10 if fd.PETSc.Options().hasName("--small") else 60
    outputs = taped(cells)
    simulator = TapedSimulator(outputs, coarse=[taped(max(cells // 2, 5))])
    model = pyo.ConcreteModel()
    model.density = simulator.variables(bounds=(0, 1))
    model.plate = simulator.block(model.density)
    model.cost = pyo.Objective(expr=model.plate.outputs["temperature"])
    model.limit = pyo.Constraint(expr=model.plate.outputs["volume"] <= VOLUME)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model, tee=True))
    simulator.load(model.density)
    print(simulator.counts())

    figure, axes = plt.subplots(figsize=(4.4, 3.6), layout="constrained")
    design = outputs["volume"].controls[0].control
    figure.colorbar(tripcolor(design, axes=axes, cmap="Greys", num_sample_points=3))
    axes.set(title="density of the conductor", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.savefig("heat_sink.png", dpi=90)
