"""Runs solves in processes that get killed, and prints what each did as JSON.

    python lives.py FOLDER

Each life is a fork, so the imports are paid for once. No step of the algorithm is assumed: a kill
comes at the n-th call that a life makes, or at the first write that makes the file grow.
"""

import json
import os
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

import disc
import numpy as np

from pyomo_tunable import AtTolerance, CheckpointError, LowFidelity, Surrogate
from pyomo_tunable.checkpoint import Checkpoint
from pyomo_tunable.record import Record
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp import solve

FOLDER = Path(sys.argv[1])


class Life:
    """One run of the script. Its expensive calls go to a diary before they return."""

    def __init__(self, name, kill_at=None):
        self.path, self.diary = FOLDER / name, FOLDER / f"{name}.calls"
        self.kill_at, self.calls = kill_at, 0

    def expensive(self, kind, function):
        def call(x, *more):
            with self.diary.open("a") as diary:
                print(kind, x.tolist(), *more, file=diary)
            self.calls += 1
            if self.calls == self.kill_at:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(x, *more)

        return call

    def problem(self, kind):
        value, jacobian = self.expensive("value", disc.value), self.expensive("jac", disc.jacobian)
        integrate = self.expensive(
            "run", lambda x, tol: (disc.value(x) + tol, disc.jacobian(x), tol)
        )
        callbacks = {
            "exact": {"value": value, "jacobian": jacobian},
            "differences": {"value": value, "jacobian": None},
            "stateless": {
                "value": value,
                "jacobian": jacobian,
                "surrogate": LowFidelity(lambda x: disc.value(0.8 * x)),
            },
            "stateful": {"value": value, "jacobian": jacobian, "surrogate": Snapshots(self)},
            "tolerance": {"value": None, "jacobian": None, "surrogate": AtTolerance(integrate)},
        }
        return disc.problem(**callbacks[kind])

    def solve(self, kind):
        result = solve(self.problem(kind), Settings(checkpoint=self.path))
        return {"status": result.status.name, "x": result.x.tolist(), "message": result.message}


class Snapshots:
    """A builder whose expensive part the solver cannot see, and whose state grows."""

    def __init__(self, life):
        self.snapshot = life.expensive(
            "snapshot", lambda x, _: np.c_[disc.value(x), disc.jacobian(x)]
        )

    def __call__(self, request):
        return self.restore({"snapshot": self.snapshot(request.x, request.refinements)}, request)

    def save(self, surrogate):
        return {"snapshot": surrogate.snapshots[-1], "ballast": np.ones(1000)}

    def restore(self, state, request):
        value, jacobian, center = state["snapshot"][:, 0], state["snapshot"][:, 1:], request.x
        surrogate = Surrogate(
            lambda x: value + jacobian @ (x - center) + np.sum((x - center) ** 2),
            lambda x: jacobian + 2 * (x - center),
            lambda x: np.sum((x - center) ** 2),
        )
        surrogate.snapshots = [*getattr(request.previous, "snapshots", []), state["snapshot"]]
        return surrogate


def start(action):
    """Forks. The child's answer comes through a pipe, which no limit on files affects."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.write(writer, json.dumps(action()).encode())
        except CheckpointError as error:
            os.write(writer, json.dumps({"refused": str(error)}).encode())
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(writer)
    return child, reader


def finish(child, reader):
    _, status = os.waitpid(child, 0)
    if os.WIFSIGNALED(status):
        return {"signal": signal.Signals(os.WTERMSIG(status)).name}
    return json.loads(os.read(reader, 2**16))


def live(action):
    return finish(*start(action))


def limit_files(size, fatal):
    """Makes the kernel end the process inside the write that passes ``size``, or fail the write."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fatal else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def calls(name):
    return Life(name).diary.read_text().splitlines()


def killed_solves(kind):
    reference = live(lambda: Life(f"{kind}-whole").solve(kind))
    ends = [live(lambda n=n: Life(kind, kill_at=n).solve(kind)) for n in (1, 2, 3)]
    ends.append(live(lambda: Life(kind).solve(kind)))
    spent = calls(kind)
    ends.append(live(lambda: Life(kind, kill_at=1).solve(kind)))
    return {"reference": reference, "whole": calls(f"{kind}-whole"), "ends": ends, "calls": spent}


def torn_write(name, size, fatal):
    def cut_short():
        limit_files(size, fatal)
        return Life(name).solve("stateful")

    first = live(cut_short)
    size = Life(name).path.stat().st_size
    last = live(lambda: Life(name).solve("stateful"))
    return {"ends": [first, last], "size": size, "calls": calls(name)}


def killed_while_appending():
    """Kills a process that does nothing but write. Every record that it announced must be there."""
    path, diary, counts = FOLDER / "appending", FOLDER / "appending.calls", []

    def append_for_ever():
        with Checkpoint(path, disc.problem()) as checkpoint:
            for number in range(len(checkpoint.records()), 10**4):
                x = np.full(2, float(number))
                checkpoint.append(Record("box", "surrogate", x, x[:0], {"big": np.tile(x, 5000)}))
                with diary.open("a") as file:
                    file.write(".")

    for round_ in range(8):
        diary.write_text("")
        child, reader = start(append_for_ever)
        while not diary.read_text():
            time.sleep(0.001)
        time.sleep(0.0007 * round_)
        os.kill(child, signal.SIGKILL)
        finish(child, reader)
        with Checkpoint(path, disc.problem()) as checkpoint:
            numbers = [record.arrays["big"][-1] for record in checkpoint.records()]
        counts.append({"announced": len(diary.read_text()), "numbers": numbers})
    return counts


def two_runs():
    """A second run while the first lives, and again while only the first one's worker does."""
    told, tell = os.pipe()
    released, release = os.pipe()

    def hold():
        with Checkpoint(FOLDER / "shared", Life("shared").problem("exact")):
            try:
                Checkpoint(FOLDER / "shared", Life("shared").problem("exact"))
            except CheckpointError:  # turning this away must not cost the lock
                os.close(release)
            if os.fork():
                os.write(tell, b".")
            os.read(released, 1)

    first = start(hold)
    os.close(tell)
    os.read(told, 1)
    ends = [live(lambda: Life("shared").solve("exact"))]
    os.kill(first[0], signal.SIGKILL)
    finish(*first)
    ends.append(live(lambda: Life("shared").solve("exact")))
    os.close(release)
    return ends


KINDS = ("exact", "differences", "stateless", "stateful", "tolerance")
report = {kind: killed_solves(kind) for kind in KINDS}
report["torn header"] = torn_write("torn header", 6000, fatal=True)
report["torn record"] = torn_write("torn record", 35000, fatal=True)
report["full disk"] = torn_write("full disk", 35000, fatal=False)
report["appending"] = killed_while_appending()
report["two runs"] = two_runs()
print(json.dumps(report))
