"""Keeps a solve's history and its best point, and turns them into a result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Iteration, Result, Status, Stop
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.search.merit import Merit

Observer = Callable[[Iteration], Any]


class Progress:
    """What a solve has achieved so far."""

    def __init__(self, problem: Problem, ledger: Ledger, observer: Observer | None) -> None:
        self.problem = problem
        self.ledger = ledger
        self.history: list[Iteration] = []
        self._best: Iterate | None = None
        self._best_feasible: Iterate | None = None
        self._observer = observer
        self._stop_asked = False

    def record(self, iterate: Iterate, merit: Merit, **step: Any) -> None:
        """Adds an outer iterate to the history and shows it to the observers."""
        point, best = iterate.point, self._best
        comparable = best is not None and best.point.model is point.model
        if best is None or not comparable or merit(point) <= merit(best.point):
            self._best = iterate
        self._note_if_feasible(iterate)
        entry = Iteration(
            number=len(self.history),
            x=point.x.copy(),
            objective=point.objective,
            constraint_violation=iterate.violation,
            kkt_residual=iterate.reported,
            costs=self.ledger.snapshot(),
            merit=merit(point),
            penalty=merit.penalty,
            step_norm=float(np.abs(point.x - self.history[-1].x).max(initial=0))
            if self.history
            else 0.0,
            **step,
        )
        self.add(entry)

    def adopt(self, iterate: Iterate) -> None:
        """Makes this the point that a result reports: a verdict's, or one known more accurately."""
        self._best = iterate
        self._note_if_feasible(iterate)

    @property
    def best_feasible(self) -> Point | None:
        """The lowest iterate that the true functions have shown to be feasible."""
        return None if self._best_feasible is None else self._best_feasible.point

    def _note_if_feasible(self, iterate: Iterate) -> None:
        best, point = self._best_feasible, iterate.point
        is_feasible = iterate.feasible and iterate.violation <= self.ledger.settings.constr_viol_tol
        if (
            is_feasible
            and _is_true(iterate)
            and (best is None or point.objective < best.point.objective)
        ):
            self._best_feasible = iterate

    def add(self, entry: Iteration) -> None:
        """Appends to the history, and notes whether the callback asks to stop."""
        self.history.append(entry)

        def show() -> None:
            if self._observer is not None and self.ledger.is_root:
                self._observer(entry)
            callback = self.ledger.settings.callback
            answer = callback and callback(entry)
            if isinstance(answer, bool | np.bool_) and answer:
                raise Stop(Status.USER_STOP)

        try:
            self.ledger.together(show)
        except Stop:
            self._stop_asked = True

    def check_limits(self) -> None:
        """Stops a solve that has not converged and may not take another step."""
        if self._stop_asked:
            raise Stop(Status.USER_STOP)
        if len(self.history) > self.ledger.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        self.ledger.check_time()

    def attach_to(self, error: BaseException, result: Result | None = None) -> None:
        """Lets an exception that ends the solve carry the best point, for ``best_so_far``."""
        vars(error)["_best_so_far"] = result or self.result(Status.INTERRUPTED)

    def result(self, status: Status, detail: str = "") -> Result:
        """The best point with ``status``. Without one, the start, and NaN for what is unknown."""
        problem, best, size = self.problem, self._best, self.problem.start.size
        if status in (Status.NOISY, Status.STALLED, Status.EVALUATION_FAILED):
            best = self._best_feasible or best
        outputs = sum(len(block.output_names) for block in problem.blocks)
        duals = best.duals if best else np.full(size + problem.constraint_lower.size, np.nan)
        return Result(
            status=status,
            x=best.point.x if best else np.clip(problem.start, problem.lower, problem.upper),
            outputs=_as_run(best.point) if best else np.full(outputs, np.nan),
            objective=best.point.objective if best else np.nan,
            multipliers=duals[size:],
            bound_multipliers=duals[:size],
            constraint_violation=best.violation if best else np.nan,
            kkt_residual=best.reported if best else np.nan,
            verified=best is not None and _is_true(best),
            costs=self.ledger.snapshot(),
            history=self.history,
            detail=detail,
            warnings=list(self.ledger.warnings.values()),
        )


def best_so_far(error: BaseException) -> Result | None:
    """The best point of the solve that ``error`` ended, if there was one. It can be asked once."""
    result: Result | None = vars(error).pop("_best_so_far", None)
    return result if result is not None and np.isfinite(result.objective) else None


def _as_run(point: Point) -> Array:
    """The outputs at a point, and for a fitted block those of its run: a fit may continue them."""
    outputs = point.outputs.copy()
    for source, rows in zip(point.model.sources, point.model.rows, strict=True):
        if source.is_estimate and source.box.knows("value", x := point.x[source.box.block.inputs]):
            outputs[rows] = source.box.value(x)
    return outputs


def _is_true(iterate: Iterate) -> bool:
    """Whether the iterate's values and derivatives are those of the true functions."""
    return all(source.is_anchored for source in iterate.point.model.sources)
