"""Coupled disciplines and a beam by OpenMDAO, and a queue by SimOpt."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from benchmarks.ladders.case import Array, Case, Run


def _sellar(has_gradients: bool) -> Case:
    import openmdao.api as om
    from openmdao.test_suite.components.sellar import SellarDerivatives

    problem = om.Problem(SellarDerivatives(), reports=False)
    solver = problem.model.nonlinear_solver = om.NonlinearBlockGS(maxiter=200, atol=0, iprint=-1)
    problem.model.linear_solver = om.DirectSolver()
    problem.setup()
    warnings.simplefilter("ignore", om.OpenMDAOWarning)
    outputs = ["obj", "con1", "con2"]

    def simulate(x: Array, tolerance: float) -> Run:
        problem["z"], problem["x"], problem["y1"], problem["y2"] = x[:2], x[2], 1.0, 1.0
        solver.options["rtol"] = tolerance
        problem.run_model()
        value, jacobian = np.hstack([problem[name] for name in outputs]), None
        if has_gradients:
            jacobian = problem.compute_totals(outputs, ["z", "x"], return_format="array").copy()
        return value, jacobian, solver._iter_count

    limits: Any = {1: (None, 0), 2: (None, 0)}
    rest = [5.0, 2.0, 1.0], ([-10, 0, 0], 10), lambda x, y: y[0], limits
    return Case("tolerance", has_gradients, simulate, [1e-2, 1e-4], *rest)


def sellar() -> Case:
    """Sellar's two disciplines, coupled by Gauss-Seidel sweeps, which are the work."""
    return _sellar(has_gradients=True)


@cache
def _beam(elements: int) -> Any:
    import openmdao.api as om
    from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

    group = BeamGroup(E=7e10, L=2.0, b=0.1, volume=0.01, num_elements=elements)
    problem = om.Problem(group, reports=False)
    problem.setup()
    return problem


def beam() -> Case:
    """OpenMDAO's cantilever with four heights, in metres. The work is its number of elements."""

    def simulate(x: Array, elements: int) -> Run:
        problem, middles = _beam(elements), (np.arange(elements) + 0.5) / elements
        problem["h"] = np.interp(middles, np.linspace(0, 1, 4), x)
        problem.run_model()
        found = problem["compliance_comp.compliance"], problem["volume_comp.volume"]
        return np.hstack(found), None, elements

    problem: Any = [0.05] * 4, (0.005, 0.2), lambda x, y: 2700 * y[1], {0: (None, 4e-5)}
    return Case("levels", False, simulate, [6, 24, 120], *problem)


def queue() -> Case:
    """SimOpt's M/M/1 queue over 100 seeds: the best rates of arrival and service for a wait."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.models.mm1queue import MM1Queue

    def simulate(x: Array, seed: int) -> Run:
        model = MM1Queue({"lambda": x[0], "mu": x[1], "warmup": 10, "people": 40})
        streams = [(1 + seed * 7919 + k,) * 6 for k in range(2)]
        model.before_replicate([MRG32k3a(stream) for stream in streams])
        return np.array([model.replicate()[0]["avg_sojourn_time"]]), None, 1

    def loss(x: Any, y: Any) -> Any:
        return 0.1 * x[1] ** 2 - 3 * x[0] ** 0.5 + y[0]

    problem: Any = [1.5, 5.0], ([0.2, 3.1], [3, 10]), loss, {0: (None, 0.5)}
    return Case("average", False, simulate, range(100), *problem)
