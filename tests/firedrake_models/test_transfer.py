import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner

from firedrake_models import SteadyProblem
from firedrake_models.full import FullModel
from firedrake_models.levels.transfer import Lift
from firedrake_models.problem import local_values

pytestmark = pytest.mark.usefixtures("quick_compiler")


def taylor_hood(cells, width=1.0):
    mesh = fd.RectangleMesh(cells, cells, width, 1)
    return fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)


def mixed_darcy(cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    return fd.FunctionSpace(mesh, "BDM", 1) * fd.FunctionSpace(mesh, "DG", 1)


def layers(cells):
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells, quadrilateral=True), cells)
    return fd.FunctionSpace(mesh, "CG", 1)


def model_and_affine_state(space):
    state, control = fd.Function(space), fd.Constant(0.0)
    residual = (1 + control) * inner(state, fd.TestFunction(space)) * dx
    model = FullModel(SteadyProblem(residual, state, control, {"size": inner(state, state) * dx}))
    x = fd.SpatialCoordinate(space.mesh().unique())
    for part in state.subfunctions:
        last = x[len(x) - 1]
        part.interpolate(fd.as_vector([last, 2 - x[0]]) if part.ufl_shape else x[0] + 3 * last)
    return model, local_values(state)


@pytest.mark.parametrize("declare", [taylor_hood, mixed_darcy, layers])
def test_a_lift_keeps_affine_fields_and_has_its_transpose(declare):
    (coarse, given), (fine, expected) = (model_and_affine_state(declare(n)) for n in (3, 4))
    lift = Lift(coarse, fine)
    np.testing.assert_allclose(lift.state(given), expected, atol=1e-10)
    change, residual = (np.random.default_rng(0).random((len(s), 2)) for s in (given, expected))
    np.testing.assert_allclose(residual.T @ lift.up(change), lift.down(residual).T @ change)


def test_outside_the_coarse_mesh_the_first_guess_stays():
    coarse, given = model_and_affine_state(taylor_hood(4))
    fine, affine = model_and_affine_state(taylor_hood(5, width=2.0))
    found = Lift(coarse, fine).state(given)
    is_kept = ~np.isclose(found, affine)
    assert 0.3 < is_kept.mean() < 0.6
    assert not found[is_kept].any()
