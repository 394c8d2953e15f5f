"""Find where a pollutant enters an aquifer, from its concentration in 100 wells.

The source is a field with one control for each node of the mesh, and cannot be negative.
Writes source_from_wells.png. With ``--small`` the mesh is coarse.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from firedrake import dot, dx, exp, grad
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, stop_annotating
from firedrake.pyplot import tripcolor

from firedrake_models import TapedSimulator

WELLS = np.random.default_rng(1).uniform(0.05, 0.95, (100, 2))


def samples(source: fd.Function, wells: fd.MeshGeometry) -> fd.Function:
    """The steady concentration in the wells."""
    space = source.function_space()
    trial, test, concentration = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    transport = 0.1 * dot(grad(trial), grad(test)) + (0.5 * trial.dx(0) + trial) * test
    fd.solve(transport * dx == source * test * dx, concentration, fd.DirichletBC(space, 0, 1))
    return fd.assemble(fd.interpolate(concentration, fd.FunctionSpace(wells, "DG", 0)))


def leaks(space: fd.FunctionSpace) -> fd.Function:
    """The true source."""
    x, y = fd.SpatialCoordinate(space.mesh())
    spots = [exp(-60 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in ((0.3, 0.7), (0.6, 0.3))]
    return fd.Function(space).interpolate(10 * spots[0] + 6 * spots[1])


def taped(cells: int) -> dict[str, ReducedFunctional]:
    """The misfit plus a penalty on the source, on a square with ``cells`` cells a side."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space, wells = fd.FunctionSpace(mesh, "CG", 1), fd.VertexOnlyMesh(mesh, WELLS)
    with stop_annotating():
        measured = samples(leaks(space), wells)
    source = fd.Function(space)
    control = Control(source)
    misfit = fd.assemble((samples(source, wells) - measured) ** 2 * dx) / len(WELLS)
    return {"cost": ReducedFunctional(misfit + 1e-4 * fd.assemble(source**2 * dx), control)}


if __name__ == "__main__":
    continue_annotation()
    cells = 12 if fd.PETSc.Options().hasName("--small") else 96
    outputs = taped(cells)
    simulator = TapedSimulator(outputs, coarse=[taped(max(cells // 3, 6))])
    model = pyo.ConcreteModel()
    model.source = simulator.variables(bounds=(0, None))
    model.aquifer = simulator.block(model.source)
    model.cost = pyo.Objective(expr=model.aquifer.outputs["cost"])
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model, tee=True))
    simulator.load(model.source)
    print(simulator.counts())

    found = outputs["cost"].controls[0].control
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    fields = {"true source": leaks(found.function_space()), "found from the wells": found}
    for axes, (title, field) in zip(panels, fields.items(), strict=True):
        colours = tripcolor(field, axes=axes, vmin=0, vmax=10, num_sample_points=3)
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    panels[1].plot(*WELLS.T, "w.", markersize=3)
    figure.colorbar(colours, ax=panels)
    figure.savefig("source_from_wells.png", dpi=90)
