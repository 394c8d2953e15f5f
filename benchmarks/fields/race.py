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

ROUNDS = 3
"""A time is the least of so many turns, since other work on the machine only ever adds to it."""

WHOLE_SECONDS = 10.0
"""Once a whole solve's turns have taken this long, the rest stop at the wanted accuracy."""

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

    def reset(self) -> None:
        """Puts the start back. A tape that has never run is left as a user's script leaves it."""
        taped = np.concatenate([flatten(control.tape_value()) for control in self.cost.controls])
        if not np.array_equal(taped, self.start):
            self.controls.load(self.start)

    def watch(self, target: float, seconds: float) -> None:
        """Starts the clock. A run that reaches ``target`` or is late raises ``Finished``."""
        gc.collect()  # so that no run pays for the last one's garbage
        self.runs: list[tuple[float, float]] = []
        self._target, self._seconds, self.began = target, seconds, time.process_time()

    def unit(self) -> float:
        """The seconds of one forward run and the adjoint runs."""
        self.watch(-np.inf, np.inf)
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
        self.reset()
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
        each.reset()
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
    level.reset()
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


class Race:
    """One case with its forms compiled, and the values that the optimisers have to reach."""

    def __init__(self, problem: str, cap: float) -> None:
        self.case = case = CASES[problem]
        self.fine, self.coarse = fine, coarse = Level(case, case.fine), Level(case, case.coarse)
        self.unit = fine.unit()
        self.seconds = cap * self.unit
        self.peers = list(PEERS) if case.limit is None else ["IPOPT"]
        ours(fine, [coarse], np.inf, callback=lambda _: bool(fine.runs))
        self._coarse_target = ours(coarse, [], self.seconds / 4)["least"] * (1 + case.accuracy)
        self.target = np.inf
        self._curvature = 0.0

    def solve(self, has_coarse: bool, is_whole: bool = True) -> tuple[Level, dict[str, Any]]:
        """Ours on a new tape, since only a tape's first simulator checks the replay."""
        level = Level(self.case, self.case.fine)
        early = {} if is_whole else {"callback": lambda _: bool(level.reached(self.target))}
        found = ours(level, [self.coarse] * has_coarse, self.seconds, **early)
        self.target = min(self.target, found["least"] * (1 + self.case.accuracy))
        return level, found

    def peer(self, name: str, start: str, keeps: bool, seconds: float) -> Timing:
        """A peer's time. From the coarse optimum, it knows the cold start's curvature."""
        fine, coarse = self.fine, self.coarse
        if start == "cold":
            problem = fine.scaled(fine.start, keeps)
            self._curvature = problem.curvature
            return peer(name, fine, problem, self.target, seconds)
        first = coarse.scaled(coarse.start, keeps)
        before, _ = peer(name, coarse, first, self._coarse_target, seconds / 2)
        second = fine.scaled(prolonged(coarse, fine), keeps, self._curvature)
        after, is_done = peer(name, fine, second, self.target, seconds - before)
        return before + after, is_done

    def all_peers(self, start: str, keeps: bool) -> dict[str, Timing]:
        """Each peer's time. None may take longer than one before it."""
        timings, seconds = {}, self.seconds
        for name in self.peers:
            timings[name] = self.peer(name, start, keeps, seconds)
            seconds = min(seconds, timings[name][0])
        return timings


def race(problem: str, cap: float) -> dict[str, Any]:
    """Ours with and without the coarse tape, in turns with the best peer on our kept solvers."""
    track, best = Race(problem, cap), dict[str, str]()
    runs: dict[str, list[Any]] = {"ours": [], "alone": []}
    wholes: dict[str, list[Any]] = {"ours": [], "alone": []}
    kept: dict[str, list[Timing]] = {start: [] for start in STARTS}
    for _ in range(ROUNDS):
        is_whole = sum(each["seconds"] for each in wholes["alone"]) < WHOLE_SECONDS
        for name in runs:
            level, found = track.solve(name == "ours", is_whole)
            runs[name].append(level.runs)
            wholes[name] += [found] * is_whole
        for start, timings in kept.items():
            if timings:
                timings.append(track.peer(best[start], start, True, timings[0][0]))
            else:
                tried = track.all_peers(start, keeps=True)
                best[start], timing = min(tried.items(), key=lambda each: _rank(each[1]))
                timings.append(timing)

    fine = track.fine
    row: dict[str, Any] = {"controls": fine.start.size, "unit": min(track.unit, fine.unit())}
    for name, turns in runs.items():
        row[name] = min(
            (fine.timing(track.target, track.seconds) for fine.runs in turns), key=_rank
        )
        row[f"{name}, runs"] = (fine.reached(track.target) or [len(fine.runs)])[0]
        row[f"{name}, whole"] = min(wholes[name], key=lambda each: each["seconds"])
    return row | {"kept": [min(kept[start], key=_rank) for start in STARTS], "best": best}


def plain_peers(problem: str, cap: float) -> dict[str, Any]:
    """The peers on the tape as pyadjoint runs it, once each. Our code only gives the target."""
    track = Race(problem, cap)
    track.solve(has_coarse=True)
    cold, warm = (track.all_peers(start, keeps=False) for start in STARTS)
    return {"unit": track.unit} | {name: [cold[name], warm[name]] for name in track.peers}


def _rank(timing: Timing) -> tuple[bool, float]:
    return not timing[1], timing[0]
