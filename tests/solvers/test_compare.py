"""``compare`` and ``check_block`` on Pyomo models."""

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_tunable import TunableBlock, check_block, compare


def test_solvers_start_alike_count_alike_and_leave_the_model_alone(disc, counted):
    value = counted(disc.value)
    m = disc(value=value)
    table = compare(m)
    assert list(table) == ["tunable_sqp", "tunable_ipopt"]
    assert [run.objective for run in table.values()] == approx([16, 16])
    assert [run.history[0].x.tolist() for run in table.values()] == [[0.5, -0.25]] * 2
    assert sum(run.simulations for run in table.values()) == len(value.points)
    assert (m.x[0].value, m.x[0].stale, m.box.outputs["radius"].value) == (0.5, False, None)


def test_labels_and_options(disc):
    exact = ("tunable_sqp", {"use_surrogates": False, "max_iter": 50})
    table = compare(disc(surrogate=True), {"ours": "tunable_sqp", "exact": exact}, max_iter=0)
    assert [run.reason for run in table.values()] == ["iteration_limit", "optimal"]
    assert table["exact"].surrogate_builds == 0 < table["ours"].surrogate_builds
    assert list(compare(disc(), [exact])) == ["tunable_sqp use_surrogates=False max_iter=50"]


def test_a_solver_that_cannot_run_is_explained(disc):
    table = compare(disc(value=None, jacobian=None, surrogate=True))
    assert list(table) == ["tunable_sqp"]
    assert "tunable_ipopt did not run: Block 'box' has no value" in str(table)


def test_an_interruption_ends_the_whole_comparison(disc):
    def interrupted(x):
        raise KeyboardInterrupt

    table = compare(disc(value=interrupted))
    assert table["tunable_sqp"].reason == "interrupted" and "tunable_ipopt" in table.unavailable


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("glpk", "not 'glpk'"),
        (("tunable_sqp", {"toll": 1}), "Did you mean 'tol'"),
        (("tunable_ipopt", {"toll": 1}), "Did you mean 'tol'"),
    ],
)
def test_mistakes_show_before_the_first_solve(disc, counted, last, message):
    value = counted(disc.value)
    with pytest.raises(ValueError, match=message):
        compare(disc(value=value), ["tunable_sqp", last])
    assert not value.points


def test_check_block_keeps_to_bounds_and_fixed_inputs(disc, counted, capsys):
    value = counted(disc.value)
    m = disc(value=value, hessian=True, surrogate=True)
    m.x[0].setub(0.5)
    m.x[1].fix()
    report = check_block(m.box)
    assert report.passed and report.simulations == len(value.points)
    assert max(value.points)[0] <= 0.5 and {point[1] for point in value.points} == {-0.25}
    assert "box" in capsys.readouterr().out and m.box.outputs["radius"].value is None


def test_check_block_takes_a_point_and_one_block(disc, counted):
    value = counted(disc.value)
    m = disc(value=value)
    check_block(m.box, [2, 3], tee=False)
    assert value.points[0] == (2, 3)
    with pytest.raises(ValueError, match=r"2 inputs; x has shape \(3,\)"):
        check_block(m.box, [1, 2, 3])
    m.many = TunableBlock(pyo.RangeSet(2), inputs=m.x, outputs="f", value=sum)
    with pytest.raises(TypeError, match="give one entry"):
        check_block(m.many)
