import pytest

from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.experiment import METHODS, build_model, make_simulator
from pyomo_tunable import check_block


@pytest.mark.parametrize(("method", "warned"), [("tunable_sqp", set()), ("sqp", {"hessian"})])
def test_the_boussinesq_block_passes_with_fewer_simulations_than_controls(method, warned):
    flow = Boussinesq(100, 20000, refinement=2)
    model = build_model(flow, make_simulator(flow, METHODS[method]), None)
    report = check_block(model.flow, tee=False)
    assert report.passed, report
    assert {finding.test for finding in report.warnings} == warned  # "sqp" has Gauss-Newton
    assert report.simulations <= len(model.u) / 2
