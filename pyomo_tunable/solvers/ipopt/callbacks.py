"""The functions that IPOPT calls, on the same counted and cached boxes as the SQP method's."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.result import Iteration, Status, Stop
from pyomo_tunable.solvers.ipopt.patterns import hessian_pattern, jacobian_pattern
from pyomo_tunable.sqp.optimality import violation
from pyomo_tunable.sqp.progress import Progress


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Tells IPOPT of a failed evaluation. Any other exception waits until IPOPT has given up."""

    @functools.wraps(method)
    def guarded(self: "Callbacks", *arguments: Any) -> Any:
        if self.pending is None:
            try:
                return method(self, *arguments)
            except EvaluationError as error:
                self.failure = str(error)
            except BaseException as error:
                self.pending = error
        raise self.no_result()

    return guarded


class Callbacks:
    """cyipopt's problem object, without a Hessian.

    Attributes:
        iterate: IPOPT's current point, known by being the last one that it differentiated.
        failure: The message of a failed evaluation since the last iteration.
        pending: The exception that ends the solve.
        limit: The status that ended it between two iterations.
        watcher: Is shown every iterate.
    """

    def __init__(self, model: Model, progress: Progress, no_result: type[Exception]) -> None:
        self.model = model
        self.progress = progress
        self.no_result = no_result
        self.iterate: Point | None = None
        self.latest: Point | None = None
        self.failure: str | None = None
        self.pending: BaseException | None = None
        self.limit: Status | None = None
        self.watcher: Callable[[Point], None] = lambda point: None
        self._jacobian = jacobian_pattern(model.problem)

    def point(self, x: Array) -> Point:
        """The model at ``x``. IPOPT may move a bound by round-off, which a box must not see."""
        x = np.clip(x, self.model.problem.lower, self.model.problem.upper)
        if self.latest is None or not np.array_equal(x, self.latest.x):
            self.latest = self.model.at(x)
        return self.latest

    @_guarded
    def objective(self, x: Array) -> float:
        return self.point(x).objective

    @_guarded
    def constraints(self, x: Array) -> Array:
        return self.point(x).constraints

    @_guarded
    def gradient(self, x: Array) -> Array:
        return self._differentiated(x).derivatives.gradient

    @_guarded
    def jacobian(self, x: Array) -> Array:
        return self._jacobian.values(self._differentiated(x).derivatives.jacobian)

    def jacobianstructure(self) -> tuple[Any, Any]:
        return self._jacobian.places

    def intermediate(self, *report: Any) -> bool:
        """Records an iteration. Returning False makes IPOPT stop."""
        dual_infeasibility, step_length = report[4], report[9]
        if self.pending is None and self.iterate is not None:
            try:
                self._record(self.iterate, dual_infeasibility, step_length)
            except Stop as stop:
                self.limit = stop.status
            except BaseException as error:
                self.pending = error
        self.failure = None
        return self.pending is None and self.limit is None

    def _differentiated(self, x: Array) -> Point:
        point = self.point(x)
        _ = point.derivatives
        self.iterate = point
        return point

    def _record(self, point: Point, residual: float, step_length: float) -> None:
        history = self.progress.history
        self.watcher(point)
        entry = Iteration(
            number=len(history),
            x=point.x.copy(),
            objective=point.objective,
            constraint_violation=violation(point),
            kkt_residual=residual,
            costs=self.progress.ledger.snapshot(),
            step_norm=largest(point.x - history[-1].x) if history else 0.0,
            step_length=step_length,
        )
        self.progress.add(entry)
        self.progress.check_limits()


class CallbacksWithHessian(Callbacks):
    """For a model whose blocks all have a Hessian."""

    def __init__(self, model: Model, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self._hessian = hessian_pattern(model.problem)

    @_guarded
    def hessian(self, x: Array, multipliers: Array, objective_weight: float) -> Array:
        # IPOPT adds the constraints to the objective, where this package subtracts them.
        point = self.point(x)
        weights = point.output_weights(objective_weight, -multipliers)
        blocks = []
        for box, rows in zip(self.model.boxes, self.model.rows, strict=True):
            own = None
            if weights[rows].any():
                own = box.hessian(point.x[box.block.inputs], weights[rows])
            blocks.append(own @ np.eye(box.shape[1]) if isinstance(own, LinearOperator) else own)
        total = point.hessian(objective_weight, -multipliers, blocks)
        return self._hessian.values(sparse.tril(total))

    def hessianstructure(self) -> tuple[Any, Any]:
        return self._hessian.places
