import os
import sys

import numpy as np
import pytest
from scipy import sparse

from pyomo_tunable import sqp
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.settings import Settings

# Pyomo looks for PyNumero's ASL library, which `make setup` builds, on this path.
os.environ["LD_LIBRARY_PATH"] = os.pathsep.join(
    filter(None, [os.path.join(sys.prefix, "lib"), os.environ.get("LD_LIBRARY_PATH")])
)
os.environ["MPLBACKEND"] = "Agg"
# PETSc would complain of pytest's options.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))


def fail_if_skipped(report):
    """A missing Firedrake or IPOPT must not pass for success."""
    if report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def environment():
    """os.environ lacks what this process's MPI has exported, which would confuse a child's."""
    return os.environ | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }


class Outputs:
    """The algebra of a problem that is one block: objective first, then the constraints."""

    def __init__(self, size, constraints):
        self.size, self.width = size, size + 1 + constraints

    def values(self, z):
        return z[self.size], z[self.size + 1 :]

    def derivatives(self, z):
        rows = sparse.eye_array(self.width - self.size, self.width, k=self.size, format="csr")
        return rows[[0]].toarray()[0], sparse.csc_array(rows[1:])

    def hessian(self, z, objective_weight, multipliers):
        return sparse.csc_array((self.width, self.width))


@pytest.fixture(scope="session")
def solve_box():
    """Solves: minimise output 0 of a block, with the other outputs within ``ranges``."""

    def solve(start, value=None, jacobian=None, *, hessian=None, surrogate=None, **options):
        start = np.array(start, dtype=float)
        ranges = np.array(options.pop("ranges", []), dtype=float).reshape(-1, 2)
        lower, upper = (np.zeros(start.size) + b for b in options.pop("bounds", (-np.inf, np.inf)))
        inputs = [f"x{i}" for i in range(start.size)]
        outputs = ["f"] + [f"c{i}" for i in range(len(ranges))]
        positions = np.arange(start.size)
        block = Block("box", positions, inputs, outputs, value, jacobian, hessian, surrogate)
        algebra = Outputs(start.size, len(ranges))
        problem = Problem(start, lower, upper, ranges[:, 0], ranges[:, 1], algebra, [block])
        return sqp.solve(problem, Settings(**options))

    return solve
