import os

import numpy as np
import pytest

from firedrake_models import Expansion, SteadyProblem

import firedrake as fd  # isort: skip
from firedrake import dx, grad, inner  # isort: skip

MESH = fd.UnitSquareMesh(2, 2)
SPACE = fd.FunctionSpace(MESH, "CG", 1)
STATE, TEST = fd.Function(SPACE), fd.TestFunction(SPACE)
SOURCE = fd.Constant(1.0)
COST = fd.Constant(1.0)
FIELD = fd.Function(SPACE)
RESIDUAL = inner(grad(STATE), grad(TEST)) * dx - SOURCE * FIELD * TEST * dx
OTHER_SPACE = fd.FunctionSpace(MESH, "CG", 2)


def declare(**changes):
    arguments = {
        "residual": RESIDUAL,
        "state": STATE,
        "controls": SOURCE,
        "outputs": {"mean": STATE * dx},
        "bcs": fd.DirichletBC(SPACE, 2.0, 1),
    }
    return SteadyProblem(**arguments | changes)


def test_controls_are_numbered_in_the_order_given():
    x = fd.SpatialCoordinate(MESH)[0]
    problem = declare(controls=[Expansion(FIELD, [1.0, x]), SOURCE])
    problem.assign(problem.initial_state, np.array([2.0, 3.0, 5.0]))
    assert problem.control_count == 3
    assert fd.assemble(FIELD * dx) == pytest.approx(2 + 3 / 2)
    assert fd.assemble(problem.controls[1].function * dx) == pytest.approx(5)


def test_a_plain_function_has_one_control_per_degree_of_freedom():
    assert declare(controls=FIELD).control_count == SPACE.dim()


def test_the_first_guess_holds_the_boundary_values():
    STATE.assign(7.0)
    assert sorted(declare().initial_state) == [2.0] * 3 + [7.0] * 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"residual": RESIDUAL == 0}, "must be a UFL form"),
        ({"residual": fd.TrialFunction(SPACE) * TEST * dx}, "in place of a trial function"),
        ({"residual": STATE * fd.TestFunction(OTHER_SPACE) * dx}, "not on the state's function"),
        ({"residual": SOURCE * TEST * dx}, "does not depend on the state"),
        ({"state": 2 * STATE}, "must be a Firedrake Function"),
        ({"outputs": {}}, "at least one name"),
        ({"outputs": {"mean": STATE}}, "'mean' must be a UFL form"),
        ({"outputs": {"mean": STATE * TEST * dx}}, "'mean' contains a test"),
        ({"controls": []}, "at least one control"),
        ({"controls": 1.0}, "Control 0 must be a Constant"),
        ({"controls": [SOURCE, SOURCE]}, "Control 1 is listed twice"),
        ({"controls": STATE}, "the state itself"),
        ({"controls": fd.Constant([1.0, 2.0])}, "one scalar Constant for each"),
        ({"controls": [SOURCE, fd.Constant(1.0)]}, "Control 1 appears in neither"),
        ({"controls": Expansion(FIELD, [])}, "at least one field"),
        ({"controls": Expansion(FIELD, [fd.SpatialCoordinate(MESH)])}, "Field 0 .* has shape"),
        ({"bcs": [0.0]}, "must be a DirichletBC"),
        ({"bcs": fd.DirichletBC(OTHER_SPACE, 0, 1)}, "not on the state's function space"),
        ({"bcs": fd.DirichletBC(SPACE, 2 * STATE, 1)}, "cannot depend on the state"),
        ({"outputs": {"misfit": (FIELD**2 + SOURCE) * dx}}, "No output depends on the state"),
        ({"controls": COST, "outputs": {"a": (STATE + COST) * dx}}, "No control reaches.*Taped"),
        ({"outputs": {"mean": (STATE + fd.Function(SPACE, STATE.dat)) * dx}}, "is a view"),
        ({"nullspace": True}, "must be a VectorSpaceBasis"),
        ({"solver_parameters": "cg"}, "must be a dict"),
    ],
)
def test_a_bad_declaration_is_refused_by_name(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        declare(**changes)


def test_a_coefficient_that_was_interpolated_beforehand_is_pointed_out():
    with pytest.warns(UserWarning, match="Control 1 does not reach the residual.*TapedSimulator"):
        declare(controls=[SOURCE, COST], outputs={"cost": (STATE + COST**2) * dx})


def test_a_misfit_that_was_interpolated_beforehand_is_pointed_out():
    with pytest.warns(UserWarning, match="output 'misfit' depends on neither"):
        declare(outputs={"mean": STATE * dx, "misfit": FIELD**2 * fd.ds + SOURCE**2 * dx(MESH)})


def test_a_broken_pipe_is_an_exception_although_petsc_is_loaded():
    reader, writer = os.pipe()
    os.close(reader)
    with pytest.raises(BrokenPipeError):
        os.write(writer, b"lost")
    os.close(writer)
