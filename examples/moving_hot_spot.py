"""Heat a radiating plate so that a warm spot travels round it, with a limit on the power.

There is one control field for each time step. The coarse tape has fewer cells and fewer steps.
Writes moving_hot_spot.png. With ``--small`` both are few.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import pyomo.environ as pyo
from firedrake import cos, dot, dx, exp, grad, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, stop_annotating
from firedrake.pyplot import tripcolor

from firedrake_models import TapedSimulator


def taped(cells: int, steps: int) -> dict[str, ReducedFunctional]:
    """The distance from the wanted temperature plus the cost of heating, over one revolution."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    now, before, power, test = *(fd.Function(space) for _ in range(3)), fd.TestFunction(space)
    change = steps * (now - before) + now**3 - power
    residual = (change * test + 0.05 * dot(grad(now), grad(test))) * dx
    problem = fd.NonlinearVariationalProblem(residual, now, fd.DirichletBC(space, 0, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(problem)

    powers, cost, angle = [fd.Function(space) for _ in range(steps)], 0.0, fd.Constant(0.0)
    spot = exp(-30 * ((x - 0.5 - cos(angle) / 4) ** 2 + (y - 0.5 - sin(angle) / 4) ** 2))
    controls = [Control(each) for each in powers]
    for step, each in enumerate(powers, start=1):
        power.assign(each)
        solver.solve()
        before.assign(now)
        angle.assign(2 * pi * step / steps)
        with stop_annotating():
            wanted = fd.Function(space).interpolate(spot)
        cost += fd.assemble(((now - wanted) ** 2 + 3e-3 * each**2) * dx) / steps
    return {"cost": ReducedFunctional(cost, controls)}


if __name__ == "__main__":
    continue_annotation()
    fine, coarse = (
        ((6, 4), (4, 2)) if fd.PETSc.Options().hasName("--small") else ((32, 16), (12, 8))
    )
    outputs = taped(*fine)
    simulator = TapedSimulator(outputs, coarse=[taped(*coarse)])
    model = pyo.ConcreteModel()
    model.power = simulator.variables(bounds=(-2, 6))
    model.plate = simulator.block(model.power)
    model.cost = pyo.Objective(expr=model.plate.outputs["cost"])
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model, tee=True))
    simulator.load(model.power)
    print(simulator.counts())

    controls = outputs["cost"].controls
    figure, panels = plt.subplots(1, 4, figsize=(10, 2.6), layout="constrained")
    for quarter, axes in enumerate(panels, start=1):
        field = controls[quarter * len(controls) // 4 - 1].control
        colours = tripcolor(field, axes=axes, cmap="RdBu_r", vmin=-6, vmax=6)
        axes.set(title=f"power at t = {quarter / 4}", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(colours, ax=panels)
    figure.savefig("moving_hot_spot.png", dpi=90)
