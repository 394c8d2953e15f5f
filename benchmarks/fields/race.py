"""Times each optimiser to the same accuracy, in units of one fine forward and adjoint run."""

import gc
import time
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
from pyadjoint import Tape, continue_annotation, pause_annotation, set_working_tape

from benchmarks.fields.peers import PEERS, Scaled
from benchmarks.fields.problems import CASES, Case, Outputs
from firedrake_models import TapedSimulator
from firedrake_models.problem import Array, global_values
from firedrake_models.taped.controls import Controls, flatten
from firedrake_models.taped.replay import TapedModel

FEASIBLE = 1e-6
STARTS = ("cold", "coarse start")

Timing = tuple[float, bool]


class Finished(Exception):
    """A run has reached the wanted accuracy, or its time is up."""


class Level:
    """A taped problem, and a record of each forward run since ``watch``."""

    def __init__(self, case: Case, size: tuple[float, ...]) -> None:
        self.case = case
        with set_working_tape(Tape()) as self.tape:
            continue_annotation()
            self.outputs: Outputs = case.taped(*size)
            pause_annotation()
        self.cost, *self.others = self.outputs.values()
        self.controls = Controls(self.cost.controls)
        self.start = np.concatenate([flatten(control.control) for control in self.cost.controls])
        self.cost.eval_cb_post = self._note
        self.watch(-np.inf, np.inf)

    def watch(self, target: float, seconds: float) -> None:
        """Starts the clock. A run that reaches ``target`` or is late raises ``Finished``."""
        self.controls.load(self.start)
        gc.collect()  # so that no run pays for the last one's garbage
        self.runs: list[tuple[float, float]] = []
        self._target, self._seconds, self.began = target, seconds, time.process_time()

    def unit(self) -> float:
        """The seconds of one forward run and the adjoint runs."""
        model, times = TapedModel(list(self.outputs.values()), self.controls, keeps=False), []
        for shift in (1e-3, 2e-3, 3e-3):
            began = time.process_time()
            model.jacobian(self.start + shift)
            times.append(time.process_time() - began)
        return min(times)

    def reached(self, target: float) -> tuple[int, float] | None:
        """The forward runs and the seconds until ``target``."""
        hits = ((n, at) for n, (at, value) in enumerate(self.runs, start=1) if value <= target)
        return next(hits, None)

    def timing(self, target: float, seconds: float) -> Timing:
        """The seconds until ``target`` and True; or else these ``seconds`` and False."""
        found = self.reached(target)
        return (found[1], True) if found else (seconds, False)

    def scaled(self, start: Array, keeps: bool, curvature: float = 0.0) -> Scaled:
        """The problem for a peer. This is not timed."""
        self.watch(-np.inf, np.inf)
        return Scaled(self.case, self.outputs, start, keeps, curvature)

    def _note(self, value: float, _: Any) -> None:
        used = [float(other.functional.block_variable.saved_output) for other in self.others]
        is_feasible = all(amount <= (self.case.limit or 0) + FEASIBLE for amount in used)
        self.runs.append((time.process_time() - self.began, value if is_feasible else np.inf))
        if self.runs[-1][1] <= self._target or self.runs[-1][0] > self._seconds:
            raise Finished


def ours(level: Level, coarse: list[Level], seconds: float, **options: Any) -> dict[str, Any]:
    """A whole solve, from the making of the simulator on."""
    for each in (*coarse, level):
        each.watch(-np.inf, np.inf)
    simulator = TapedSimulator(level.outputs, [each.outputs for each in coarse])
    model = pyo.ConcreteModel()
    model.u = simulator.variables(bounds=level.case.bounds)
    model.pde = simulator.block(model.u)
    cost, *others = model.pde.outputs.values()
    model.cost = pyo.Objective(expr=cost)
    if others:
        model.limit = pyo.Constraint(expr=others[0] <= level.case.limit)
    late = {"callback": lambda _: time.process_time() - level.began > seconds}
    tee = options.pop("tee", False)
    results = pyo.SolverFactory("tunable_sqp").solve(model, tee=tee, options=late | options)
    return {
        "status": results.solver.reason,
        "seconds": time.process_time() - level.began,
        "least": min(value for _, value in level.runs),
        **simulator.counts(),
    }


def peer(name: str, level: Level, problem: Scaled, target: float, seconds: float) -> Timing:
    """A peer's seconds, and whether it reached ``target`` in them."""
    level.watch(target, seconds)
    with set_working_tape(level.tape), suppress(Finished, fd.PETSc.Error):
        PEERS[name](problem)
    return level.timing(target, seconds)


def prolonged(coarse: Level, fine: Level) -> Array:
    """The controls that the coarse tape holds, interpolated in space and repeated in time."""
    given = coarse.controls.objects(
        np.concatenate([flatten(c.tape_value()) for c in coarse.cost.controls])
    )
    for level in (coarse, fine):  # a tape that moves its mesh puts it back
        level.watch(-np.inf, np.inf)
        level.cost(level.cost.controls.delist(level.controls.objects(level.start)))
    target = fd.Function(fine.cost.controls[0].control.function_space())
    fields = [global_values(target.interpolate(field)) for field in given]
    count = len(fine.cost.controls)
    lower, upper = fine.case.bounds
    x = np.concatenate([fields[index * len(fields) // count] for index in range(count)])
    return np.clip(x, -np.inf if lower is None else lower, upper)


def race(problem: str, cap: float) -> dict[str, Any]:
    """All optimisers on one case. Each may take ``cap`` units, and a peer as long as the best."""
    case = CASES[problem]
    fine, coarse = Level(case, case.fine), Level(case, case.coarse)
    unit = fine.unit()
    ours(fine, [coarse], np.inf, callback=lambda _: bool(fine.runs))  # compiles the forms
    coarse_target = ours(coarse, [], cap * unit / 4)["least"] * (1 + case.accuracy)
    row: dict[str, Any] = {"controls": fine.start.size, "unit": unit}
    runs = {}
    for name, levels in (("ours", [coarse]), ("alone", [])):
        fresh = Level(case, case.fine)  # only a tape's first simulator checks the replay
        row[f"{name}, whole"], runs[name] = ours(fresh, levels, cap * unit), fresh.runs
    target = min(row[f"{name}, whole"]["least"] for name in runs) * (1 + case.accuracy)
    for name, fine.runs in runs.items():
        row[name] = fine.timing(target, cap * unit)
        row[f"{name}, runs"] = (fine.reached(target) or [len(fine.runs)])[0]

    def both_starts(name: str, keeps: bool, limits: list[float]) -> list[Timing]:
        cold = fine.scaled(fine.start, keeps)
        timings = [peer(name, fine, cold, target, limits[0])]
        first = coarse.scaled(coarse.start, keeps)
        before, _ = peer(name, coarse, first, coarse_target, limits[1] / 2)
        second = fine.scaled(prolonged(coarse, fine), keeps, cold.curvature)
        after, is_done = peer(name, fine, second, target, limits[1] - before)
        return [*timings, (before + after, is_done)]

    names, limits = list(PEERS) if case.limit is None else ["IPOPT"], [cap * unit] * 2
    for name in names:
        row[name] = both_starts(name, False, limits)
        limits = [min(limit, time) for limit, (time, _) in zip(limits, row[name], strict=True)]
    best = min(names, key=lambda name: sum(time + (not done) for time, done in row[name]))
    row["kept"] = both_starts(best, True, limits)
    return row
