import numpy as np
import pytest

from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.experiment import METHODS, build_model, make_simulator
from firedrake_models.boussinesq.mesh import Boundary, step_grid
from firedrake_models.full import FullModel
from pyomo_tunable import check_block

import firedrake as fd  # isort: skip

RANDOM = np.random.default_rng(0)
CONTROLS, DIRECTION = 0.3 * RANDOM.standard_normal((2, 34))
WEIGHTS = np.array([1.0, 0.2])


@pytest.fixture(scope="module")
def flow():
    return Boussinesq(100, 20000, refinement=2)


@pytest.mark.parametrize(("refinement", "triangles", "dofs"), [(6, 3168, 21184), (10, 8800, 58184)])
def test_the_grid_has_the_sizes_in_the_paper(refinement, triangles, dofs):
    vertices, cells = step_grid(refinement)
    edges = len(vertices) + len(cells) - 1
    assert (len(cells), 4 * len(vertices) + 3 * edges) == (triangles, dofs)


def test_the_uncontrolled_vorticity_matches_a_separate_implementation():
    model = FullModel(Boussinesq(100, 20000, refinement=5).problem)
    assert model.value(np.zeros(34))[0] == pytest.approx(0.729765, abs=1e-6)


def test_the_controls_are_hermite_splines_in_the_order_of_the_paper(flow):
    function = flow.problem.controls[0].function
    x = fd.SpatialCoordinate(flow.mesh)[0]
    top = [entry for knot in range(9) for entry in (knot**3, 3 * knot**2)]
    bottom = [entry for knot in range(1, 9) for entry in (-knot, -1)]
    controls = np.array(top + bottom, dtype=float)
    flow.problem.assign(flow.problem.initial_state, controls)
    on_top, on_bottom = fd.ds(int(Boundary.TOP)), fd.ds(int(Boundary.BOTTOM))
    assert fd.assemble((function - x**3) ** 2 * on_top + (function + x) ** 2 * on_bottom) < 1e-18
    assert controls @ flow.control_mass @ controls == pytest.approx(8**7 / 7 + (8**3 - 1) / 3)


def test_taylor_remainder_is_of_third_order(flow):
    model = FullModel(flow.problem)
    value = WEIGHTS @ model.value(CONTROLS)
    slope = WEIGHTS @ model.jacobian(CONTROLS) @ DIRECTION
    curvature = DIRECTION @ model.hessian(CONTROLS, WEIGHTS) @ DIRECTION
    remainders = [
        WEIGHTS @ model.value(CONTROLS + step * DIRECTION)
        - (value + step * slope + step**2 / 2 * curvature)
        for step in (0.04, 0.02, 0.01)
    ]
    orders = np.log2(np.divide(remainders[:-1], remainders[1:]))
    np.testing.assert_allclose(orders, 3, atol=0.15)


def test_the_gauss_newton_hessian_is_the_outputs_of_the_sensitivity(flow):
    model = FullModel(flow.problem)
    # Both outputs are quadratic forms in the state.
    moved = model.sensitivities(CONTROLS) @ DIRECTION
    expected = 2 * WEIGHTS @ model.assembler.outputs(moved, CONTROLS)
    hessian = model.gauss_newton_hessian(CONTROLS, WEIGHTS)
    assert DIRECTION @ hessian @ DIRECTION == pytest.approx(expected)


@pytest.mark.parametrize("method", ["tunable_sqp", "paper-rom"])
def test_the_block_passes_check_block(flow, method):
    model = build_model(flow, make_simulator(flow, METHODS[method]), None, CONTROLS)
    report = check_block(model.flow, exact_hessian=method == "tunable_sqp")
    assert report.passed, report
