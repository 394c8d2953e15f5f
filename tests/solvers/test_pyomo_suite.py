"""The tests that Pyomo gives every continuous solver, taken from the installed Pyomo."""

import inspect
import warnings

import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverFactory as LegacyFactory

import pyomo_tunable  # noqa: F401

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from pyomo.contrib.solver.tests.solvers import test_solvers as suite

NAME = "tunable_sqp"
GROUPS = ("all_solvers", "dual_solvers", "nlp_solvers", "qp_solvers", "qcp_solvers")
# Pyomo gives this solver the tests of all five groups, and of no group that they lack but "mip".
MODEL_SOLVER = "gurobi_direct_minlp"
INTEGER_TESTS = {"test_domain_with_integers", "test_with_gdp"}
# It accepts "locally infeasible" from Pyomo's Ipopt class alone.
FOR_IPOPT_ONLY = "test_results_infeasible"


def collect():
    """Each test's class, and its function as written, before it was bound to a solver."""
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for name, bound in vars(case).items():
            if name.startswith("test_") and name.endswith(MODEL_SOLVER):
                function = inspect.getclosurevars(bound).nonlocals["func"]
                if function.__name__ not in INTEGER_TESTS:
                    yield pytest.param(case, function, id=f"{case.__name__}-{function.__name__}")


TESTS = list(collect())


@pytest.fixture
def arguments(monkeypatch):
    """Enters the solver in the suite's lists, which the tests consult about duals."""
    entry = (NAME, SolverFactory.get_class(NAME))
    for group in GROUPS:
        monkeypatch.setattr(suite, group, [*getattr(suite, group), entry])
    # The suite asks the legacy factory for the name that Pyomo's own new solvers have there.
    monkeypatch.setitem(LegacyFactory._cls, f"{NAME}_v2", LegacyFactory.get_class(NAME))
    return (*entry, None)


def test_the_whole_suite_is_found():
    assert len(TESTS) >= 49


@pytest.mark.parametrize(("case", "function"), TESTS)
def test_passes(case, function, arguments):
    arguments = arguments[: function.__code__.co_argcount - 1]
    if function.__name__ != FOR_IPOPT_ONLY:
        function(case(), *arguments)
        return
    with pytest.raises(AssertionError, match="locallyInfeasible.* not found in"):
        function(case(), *arguments)
