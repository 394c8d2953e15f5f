"""SciPy's SLSQP, with each value and all of its finite differences run side by side."""

import numpy as np
from scipy import optimize

from benchmarks.workers.problems import Case

MAX_ITERATIONS, MOST_RUNS_PER_INPUT = 200, 200


def slsqp(case: Case, workers: int) -> tuple[np.ndarray, list[int]]:
    """The answer, and the size of each batch of runs.

    It is told the noise, and idle workers start on the differences at every trial point.
    """
    batches = []
    size, split, bounds = case.start.size, 1 + case.inequalities, case.bounds()
    share = max(np.sqrt(case.noise), 1.5e-8)
    known: dict[bytes, np.ndarray] = {}

    def stencil(x: np.ndarray) -> list[np.ndarray]:
        steps = share * np.maximum(1, np.abs(x))
        return list(x + np.diag(np.where(x + steps <= bounds[:, 1], steps, -steps)))

    def outputs(points: list[np.ndarray]) -> list[np.ndarray]:
        new = [x for x in points if x.tobytes() not in known]
        known.update({x.tobytes(): case.value(x) for x in new})
        batches.append(len(new))
        return [known[x.tobytes()] for x in points]

    def rows(x: np.ndarray) -> np.ndarray:
        x = np.clip(x, *bounds.T)
        if x.tobytes() not in known:
            outputs([x, *stencil(x)][: min(workers, size + 1)])
        return case.rows(known[x.tobytes()])

    def slopes(x: np.ndarray) -> np.ndarray:
        x = np.clip(x, *bounds.T)
        center, *moved = outputs([x, *stencil(x)])
        jacobian = np.ascontiguousarray((np.array(moved) - center).T) / np.diag(stencil(x) - x)
        return jacobian if case.data is None else 2 * (center - case.data)[None] @ jacobian

    def stop_if_spent(intermediate_result: object) -> None:
        if len(known) > MOST_RUNS_PER_INPUT * size:
            raise StopIteration

    count = rows(case.start).size
    constraints = [
        {"type": kind, "fun": lambda x, p=part: -rows(x)[p], "jac": lambda x, p=part: -slopes(x)[p]}
        for kind, part in (("ineq", slice(1, split)), ("eq", slice(split, count)))
        if part.start < part.stop
    ]
    accuracy = (
        max(case.noise, 1e-9) * max(abs(rows(case.start)[0]), 1.0) * (case.data is None) or 1e-7
    )
    found = optimize.minimize(
        lambda x: rows(x)[0],
        case.start,
        jac=lambda x: slopes(x)[0],
        method="slsqp",
        bounds=bounds,
        constraints=constraints,
        callback=stop_if_spent,
        options={"ftol": accuracy, "maxiter": MAX_ITERATIONS},
    )
    return np.clip(found.x, *bounds.T), batches
