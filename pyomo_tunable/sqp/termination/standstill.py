"""Notices when further steps would be wasted."""

from collections import deque

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.step.curvature import has_large_block

# Iterations in a row that may improve neither the merit nor the residuals.
IDLE_ITERATIONS = 6
# The same with a limited-memory Hessian, whose residuals fall slowly and not at every step.
LIMITED_MEMORY_PATIENCE = 30
# A gain below this share of the objective is no improvement.
IDLE_GAIN = 1e-8
# As many elastic steps of at most the first length have to lower the violation by the second share.
CREEPING_STEP, CREEP = 0.1, 1e-3
# At a kink, fitted models crawl: so many iterations for each variable gain less than that share.
CRAWL, HEADWAY = 5, 1e-2


class Standstill:
    """Watches one run of iterates."""

    def __init__(self) -> None:
        self._closest = np.inf
        self._idle = self._crawled = 0
        self._mark = np.inf, np.inf
        self._latest: Array | None = None
        self._lowest: Point | None = None
        self._creep: deque[Array] = deque(maxlen=IDLE_ITERATIONS + 1)

    def has_come(self, iterate: Iterate, search: LineSearch) -> bool:
        """Takes in the next iterate. True if it and the last few have gained nothing."""
        if iterate.point.x is self._latest:  # the same iterate, on another model
            return False
        self._latest = iterate.point.x
        gain = np.inf if self._lowest is None else search.merit(self._lowest) - search.level
        closer = iterate.distance < 0.9 * self._closest
        unit = min(iterate.scales.objective, abs(iterate.point.objective))
        self._idle = (
            0 if closer or gain > 10 * search.round_off + IDLE_GAIN * unit else self._idle + 1
        )
        self._closest = min(self._closest, iterate.distance)
        self._lowest = iterate.point if gain > 0 else self._lowest
        is_large = has_large_block(iterate.point.model.problem)
        patience = LIMITED_MEMORY_PATIENCE if is_large else IDLE_ITERATIONS
        return self._idle >= patience or self._is_creeping(iterate, search)

    def is_crawling(self, iterate: Iterate) -> bool:
        """Whether fitted models have long neither moved the objective nor cut the residuals much.

        The merit would not tell, since a kink drives its penalty up without end.
        """
        if not iterate.point.model.has_estimates or iterate.point.x is self._latest:
            return False
        objective, (distance, marked) = iterate.point.objective, self._mark
        if iterate.distance < distance / 10 or abs(marked - objective) > HEADWAY * abs(objective):
            self._mark, self._crawled = (iterate.distance, objective), 0
        self._crawled += 1
        return self._crawled > CRAWL * (iterate.point.x.size + 1)

    def _is_creeping(self, iterate: Iterate, search: LineSearch) -> bool:
        if search.step.attainable is None or search.step.length > CREEPING_STEP:
            self._creep.clear()
            return False
        self._creep.append(violations(iterate.point))
        first, last = (search.merit.weights @ self._creep[i] for i in (0, -1))
        return len(self._creep) == self._creep.maxlen and bool(last > (1 - CREEP) * first)
