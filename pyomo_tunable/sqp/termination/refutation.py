"""Tries to refute a verdict, with evidence that did not steer the search to it."""

import numpy as np

from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.termination.audit import audit
from pyomo_tunable.sqp.termination.findings import Findings
from pyomo_tunable.sqp.termination.poll import Poll
from pyomo_tunable.sqp.termination.probe import Probe
from pyomo_tunable.sqp.termination.trials import Surroundings, evaluated, true_model

# The runs of each block that are read again, times the model's variables, at most.
REREAD = 100_000


def refute(stepper: Stepper, around: Surroundings, findings: Findings) -> None:
    """Looks for a point that beats a feasible iterate: among the runs made, and then nearby."""
    point, sources = around.point, around.point.model.sources
    best = best_feasible_run(around.iterate)
    owed = float(np.abs(around.iterate.multipliers) @ around.iterate.wanted_violations)
    owed += float(np.abs(around.iterate.multipliers) @ violations(point))
    if best is not None and best.objective < point.objective - 2 * (around.slight(1.0) + owed):
        findings.better = best
        return
    is_estimated = np.zeros(point.x.size, dtype=bool)
    for source, block in zip(sources, point.model.problem.blocks, strict=True):
        is_differenced = source in point.model.boxes and block.jacobian is None
        is_estimated[block.inputs] |= is_differenced or source.is_estimate
    if is_estimated.any():
        Poll(around, is_estimated, findings).run()
    if findings.better is None:
        Probe(stepper, around, ~is_estimated, findings).run()
    if findings.better is None:
        audit(around, findings)


def best_feasible_run(iterate: Iterate) -> Point | None:
    """The lowest feasible point that differs from the iterate by a run already made."""
    point, truth = iterate.point, true_model(iterate.point.model)
    if len(truth.boxes) < len(truth.sources):
        return None
    places = {}
    for box in truth.boxes:
        for run in box.memory.runs()[-(REREAD // (point.x.size * len(truth.boxes) ** 2)) - 1 :]:
            x = point.x.copy()
            x[box.block.inputs] = run.x
            if _is_known(truth, x):
                places[x.tobytes()] = x
    found = filter(None, evaluated(truth, list(places.values())))
    feasible = [run for run in found if (violations(run) <= iterate.wanted_violations).all()]
    return min(feasible, key=lambda run: run.objective, default=None)


def _is_known(truth: Model, x: np.ndarray) -> bool:
    is_within = ((truth.problem.lower <= x) & (x <= truth.problem.upper)).all()
    return bool(is_within) and all(box.knows("value", x[box.block.inputs]) for box in truth.boxes)
