"""Keeps a solve's history and its best point, and turns them into a result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tunable.evaluation.ledger import Ledger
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
        self.best: Iterate | None = None
        self._observer = observer
        self._stop_asked = False

    def record(self, iterate: Iterate, merit: Merit, **step: Any) -> None:
        """Adds an outer iterate to the history and shows it to the observers."""
        point, best = iterate.point, self.best
        comparable = best is not None and best.point.model is point.model
        if best is None or not comparable or merit(point) <= merit(best.point):
            self.best = iterate
        entry = Iteration(
            number=len(self.history),
            x=point.x.copy(),
            objective=point.objective,
            constraint_violation=iterate.violation,
            kkt_residual=iterate.residual,
            costs=self.ledger.snapshot(),
            merit=merit(point),
            penalty=merit.penalty,
            step_norm=float(np.abs(point.x - self.history[-1].x).max(initial=0))
            if self.history
            else 0.0,
            **step,
        )
        self.add(entry)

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

    def result(self, status: Status, detail: str = "") -> Result:
        """The best point with ``status``. Without one, the start, and NaN for what is unknown."""
        problem, best, size = self.problem, self.best, self.problem.start.size
        outputs = sum(len(block.output_names) for block in problem.blocks)
        duals = best.duals if best else np.full(size + problem.constraint_lower.size, np.nan)
        return Result(
            status=status,
            x=best.point.x if best else np.clip(problem.start, problem.lower, problem.upper),
            outputs=best.point.outputs if best else np.full(outputs, np.nan),
            objective=best.point.objective if best else np.nan,
            multipliers=duals[size:],
            bound_multipliers=duals[:size],
            constraint_violation=best.violation if best else np.nan,
            kkt_residual=best.residual if best else np.nan,
            verified=best is not None and len(best.point.model.boxes) == len(problem.blocks),
            costs=self.ledger.snapshot(),
            history=self.history,
            detail=detail,
            warnings=list(self.ledger.warnings.values()),
        )
