"""The ways to solve a case, each with all its work counted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.ladders.case import Array, Case, Run
from pyomo_tunable import AtTolerance, Average, Levels, LowFidelity, TunableBlock

# What stands for the truth of a simulator with a tolerance.
TIGHTEST = 1e-12
# A restart's coarse solve ends at this tolerance, and takes these shares of the scenarios.
ROUGH, SUBSETS = 1e-3, (0.05, 0.2)


@dataclass
class Outcome:
    """How a solve ended, where, and its work in the simulator's own unit."""

    reason: str
    x: list[float]
    work: float


class Solve:
    """One solve of a case, with inputs and outputs in multiples of their own units."""

    def __init__(self, case: Case, units: tuple[Any, Any] = (1.0, 1.0)) -> None:
        self.case, self.units = case, units
        self.spent: list[float] = []
        self.fidelities: list[Any] = []
        self.runs: dict[tuple[bytes, Any], Run] = {}
        self.preparation = case.prepare()

    def run(self, x: Array, fidelity: Any) -> Run:
        """A value and its Jacobian are paid for once."""
        if (key := (x.tobytes(), fidelity)) not in self.runs:
            value, jacobian, work = self.case.simulate(x / self.units[0], fidelity)
            if jacobian is not None:
                jacobian = np.reshape(self.units[1], (-1, 1)) * jacobian / self.units[0]
            self.runs[key] = self.units[1] * value, jacobian, work
            self.spent.append(work)
            self.fidelities.append(fidelity)
        return self.runs[key]

    def at(self, fidelities: Any) -> dict[str, Any]:
        """The callbacks of the mean over these fidelities."""

        def mean(part: int) -> Any:
            return lambda x: np.array([self.run(x, each)[part] for each in fidelities]).mean(axis=0)

        has_gradients = self.case.has_gradients and "trained" not in list(fidelities)
        return {"value": mean(0), "jacobian": mean(1) if has_gradients else None}

    def ladder(self, costs: dict[Any, float] | None) -> dict[str, Any]:
        """The callbacks as the docs advise, with ``costs`` declared or else left to the clock."""
        case, levels = self.case, self.case.fidelities

        def value(x: Array, fidelity: Any) -> Array:
            return self.run(x, fidelity)[0]

        jacobian = (lambda x, fidelity: self.run(x, fidelity)[1]) if case.has_gradients else None
        self.spent.append(self.preparation)
        if case.kind == "levels":
            return {"surrogate": Levels(value, levels, costs and costs.values(), jacobian)}
        if case.kind == "average":
            return {"surrogate": Average(value, levels, jacobian)}
        if case.kind == "tolerance":

            def cost(tolerance: float) -> float:
                assert costs is not None
                digits, works = -np.log(list(costs)), np.log(list(costs.values()))
                return float(np.exp(np.interp(-np.log(tolerance), digits, works)))

            def simulate(x: Array, tolerance: float) -> Any:
                return *self.run(x, tolerance)[:2], tolerance

            return {"surrogate": AtTolerance(simulate, cost if costs else None)}
        if case.builder is not None:
            return self.at(levels) | {"surrogate": case.builder(self.spent)}
        share = costs[levels[0]] / costs[levels[1]] if costs else None
        return self.at(levels[1:]) | {"surrogate": LowFidelity(**self.at(levels[:1]), cost=share)}

    def outcome(self, callbacks: dict[str, Any], start: Any = None, **options: Any) -> Outcome:
        """Solves, and keeps the results in ``results``."""
        case, (inputs, outputs) = self.case, self.units
        start = inputs * np.array(case.start if start is None else start)
        lower, upper = (inputs * np.broadcast_to(bound, start.shape) for bound in case.bounds)
        count = len(case.simulate(np.array(case.start), case.fidelities[0])[0])
        case.prepare()
        inputs, outputs = np.broadcast_to(inputs, start.shape), np.broadcast_to(outputs, count)
        m = pyo.ConcreteModel()
        m.x = pyo.Var(
            range(start.size),
            initialize=dict(enumerate(start)),
            bounds=lambda m, i: (lower[i], upper[i]),
        )
        m.box = TunableBlock(m.x, range(count), **callbacks)
        x = [m.x[i] / unit for i, unit in enumerate(inputs)]
        y = [m.box.outputs[i] / unit for i, unit in enumerate(outputs)]
        m.objective = pyo.Objective(expr=case.objective(x, y))
        m.limits = pyo.ConstraintList()
        for i, (least, most) in case.limits.items():
            least, most = (None if each is None else each * outputs[i] for each in (least, most))
            m.limits.add((least, m.box.outputs[i], most))
        self.results = pyo.SolverFactory("tunable_sqp").solve(m, max_iter=300, **options)
        return Outcome(self.results.solver.reason, [*map(pyo.value, x)], float(sum(self.spent)))


def truth(case: Case, tolerance: float = TIGHTEST) -> list[Any]:
    """The fidelities whose mean is the truth."""
    if case.kind == "tolerance":
        return [tolerance]
    return list(case.fidelities if case.kind == "average" else case.fidelities[-1:])


def declared_costs(case: Case) -> dict[Any, float]:
    """What a user would find by running each fidelity once, at the start."""
    fidelities: Any = {"tolerance": 10.0 ** -np.arange(1, 14, 2), "average": [], "builder": []}
    costs = {}
    for fidelity in fidelities.get(case.kind, case.fidelities):
        case.prepare()
        costs[fidelity] = case.simulate(np.array(case.start), fidelity)[2]
    return costs


def at_full_accuracy(case: Case, tolerance: float) -> Outcome:
    """The same solver on the truth alone."""
    solve = Solve(case)
    return solve.outcome(solve.at(truth(case, tolerance)))


def restarted(case: Case, tolerance: float) -> Outcome | None:
    """A coarse solve and then a full one, with the coarse fidelity that proves best."""
    choices = [[each] for each in case.fidelities[: None if case.kind == "tolerance" else -1]]
    if case.kind == "average":
        choices = [list(case.fidelities)[:: round(1 / share)] for share in SUBSETS]
    outcomes = []
    for coarse in choices:
        solve = Solve(case)
        solve.spent.append(solve.preparation)
        first = solve.outcome(solve.at(coarse), tol=ROUGH, constr_viol_tol=ROUGH)
        outcomes.append(solve.outcome(solve.at(truth(case, tolerance)), first.x))
    solved = [outcome for outcome in outcomes if outcome.reason == "optimal"]
    return min(solved or outcomes, key=lambda outcome: outcome.work, default=None)


def is_right(case: Case, x: Any, reference: Any) -> bool:
    """Whether ``x`` is feasible on the truth, and as good as ``reference``, to a millionth."""
    value = Solve(case).at(truth(case))["value"]
    ours, theirs = (value(np.array(point)) for point in (x, reference))
    for i, (least, most) in case.limits.items():
        if abs(ours[i] - np.clip(ours[i], least, most)) > 1e-6 * (
            abs(ours[i]) + (not least and not most)
        ):
            return False
    best = case.objective(reference, theirs)
    return bool(case.objective(x, ours) <= best + 1e-6 * abs(best))
