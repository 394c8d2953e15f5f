"""pyadjoint with L-BFGS-B, TAO and IPOPT, each in the control's inner product.

They share one forward run among the outputs, as we do, and keep 30 secants. None stops by itself:
the benchmark ends each at the wanted accuracy.
"""

from collections.abc import Callable
from typing import Any

import cyipopt
import firedrake as fd
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from benchmarks.fields.problems import Case, Outputs
from firedrake_models.levels.fields import metric_of
from firedrake_models.problem import Array
from firedrake_models.taped.controls import Controls
from firedrake_models.taped.reading import taped_level
from firedrake_models.taped.replay import TapedModel
from firedrake_models.taped.shapes import at_rest
from pyomo_tunable import EvaluationError

MEMORY = 30


class Scaled:
    """A problem in variables whose Euclidean norm is a multiple of the control's L2 or H1 norm.

    The multiple and the objective's unit make the first step a gradient step of length 1. It is the
    Newton step for the ``curvature`` given, or else for a parabola that falls to zero.
    """

    def __init__(
        self, case: Case, outputs: Outputs, start: Array, keeps: bool, curvature: float = 0.0
    ) -> None:
        self.case, self.outputs, self.start = case, outputs, start
        self.controls = Controls(next(iter(outputs.values())).controls)
        self.model = TapedModel(list(outputs.values()), self.controls, keeps)
        with at_rest(self.model.resting):
            self._use_inner_product()
        self.length, self.units = 1.0, np.ones(len(outputs))
        origin = np.zeros(start.size)
        value, jacobian = self.value(origin)[0], self.jacobian(origin)
        low, high = case.bounds
        ends = -np.inf if low is None else low, np.inf if high is None else high
        is_held = ((start <= ends[0]) & (jacobian[0] > 0)) | (
            (start >= ends[1]) & (jacobian[0] < 0)
        )
        slopes = np.linalg.norm(jacobian * ~is_held, axis=1)
        self.curvature = curvature or slopes[0] ** 2 / (2 * value)
        self.length = slopes[0] / self.curvature
        self.units = self.length * slopes
        self.lower, self.upper = ((end - start) * self.roots / self.length for end in ends)
        self.failed = 10 * value / self.units[0]
        self.model = TapedModel(list(outputs.values()), self.controls, keeps)

    def _use_inner_product(self) -> None:
        mass: Any = metric_of(taped_level(self.model, self.start).fields)
        self.roots = np.sqrt(np.where(mass > 0, mass, mass.max()))
        self.forward: Callable[[Array], Array] = lambda z: z / self.roots
        self.backward: Callable[[Array], Array] = self.forward
        if self.controls.controls[0].riesz_map == "H1":
            space = self.controls.controls[0].control.function_space()
            u, v = fd.TrialFunction(space), fd.TestFunction(space)
            product = (fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v)) * fd.dx
            matrix = sparse.csc_array(
                fd.assemble(product, mat_type="aij").petscmat.getValuesCSR()[::-1]
            )
            lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            root = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(lu.U.diagonal())))[lu.perm_r]
            self.forward, self.backward = (
                lambda z: lu.solve(root @ z),
                lambda g: root.T @ lu.solve(g),
            )

    def point(self, z: Array) -> Array:
        """The controls."""
        return self.start + self.length * self.forward(z)

    def value(self, z: Array) -> Array:
        """The outputs. A run that fails gives a high value, from which a line search returns."""
        try:
            return self.model.value(self.point(z)) / self.units
        except EvaluationError:
            return np.full(self.units.size, self.failed)

    def jacobian(self, z: Array) -> Array:
        """Their derivatives."""
        try:
            rows = np.array([self.backward(row) for row in self.model.jacobian(self.point(z))])
        except EvaluationError:
            return np.zeros((self.units.size, z.size))
        return self.length * rows / self.units[:, None]


def lbfgsb(problem: Scaled) -> None:
    """SciPy's L-BFGS-B."""
    optimize.minimize(
        lambda z: (problem.value(z)[0], problem.jacobian(z)[0]),
        np.zeros(problem.start.size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        options={"maxcor": MEMORY, "ftol": 0, "gtol": 0},
    )


def tao(problem: Scaled) -> None:
    """TAO's bounded quasi-Newton line search."""
    vector = fd.PETSc.Vec().createSeq(problem.start.size)

    def evaluate(_: Any, z: Any, gradient: Any) -> float:
        gradient.array[:] = problem.jacobian(z.array_r)[0]
        return problem.value(z.array_r)[0]

    solver = fd.PETSc.TAO().create(fd.COMM_SELF)
    options = fd.PETSc.Options()
    options["tao_bqnls_mat_lmvm_hist_size"] = MEMORY
    options["tao_bqnls_mat_lmvm_scale_type"] = "scalar"
    solver.setType("bqnls")
    solver.setObjectiveGradient(evaluate, vector.duplicate())
    ends = (np.clip(end, -1e20, 1e20) for end in (problem.lower, problem.upper))
    solver.setVariableBounds(
        *(fd.PETSc.Vec().createWithArray(end, comm=fd.COMM_SELF) for end in ends)
    )
    solver.setTolerances(0.0, 0.0, 0.0)
    solver.setFromOptions()
    solver.solve(vector)


def ipopt(problem: Scaled) -> None:
    """IPOPT with L-BFGS and its adaptive barrier update."""
    size, limits = problem.start.size, [problem.case.limit / unit for unit in problem.units[1:]]

    class Callbacks:
        objective = staticmethod(lambda z: problem.value(z)[0])
        gradient = staticmethod(lambda z: problem.jacobian(z)[0])
        constraints = staticmethod(lambda z: problem.value(z)[1:])
        jacobian = staticmethod(lambda z: problem.jacobian(z)[1:].ravel())

    solver = cyipopt.Problem(
        size,
        len(limits),
        Callbacks(),
        problem.lower,
        problem.upper,
        [-np.inf] * len(limits),
        limits,
    )
    options = {
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": MEMORY,
        "mu_strategy": "adaptive",
        "bound_push": 1e-3 * float(problem.roots.min() / problem.length),
        "bound_relax_factor": 0.0,
        "tol": 1e-14,
        "print_level": 0,
        "sb": "yes",
    }
    for name, value in options.items():
        solver.add_option(name, value)
    solver.solve(np.zeros(size))


PEERS = {"L-BFGS-B": lbfgsb, "TAO": tao, "IPOPT": ipopt}
