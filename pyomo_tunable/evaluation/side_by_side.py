"""Runs blocks' callbacks at once: those that the solve needs, and spare ones on idle workers."""

from collections.abc import Callable, Iterable, Sequence

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.workers import Call

# A block with its inputs.
Site = tuple[BlackBox, Array]

# A round goes on once this share of the runs that it could start at once has arrived.
QUORUM = 0.4


def run_side_by_side(runs: Sequence[Site], kind: str) -> None:
    """Has the executor, if there is one, compute these values or Jacobians ahead of their use."""
    if len(runs) > 1 and (workers := runs[0][0].workers).executor is not None:
        for box, x in runs:
            if box.lacks(kind, x):
                box.before_paying(kind, x)
        workers.run(call for box, x in runs for call in box.calls(kind, [x]))


def spare_calls(runs: Iterable[Site], kind: str = "value") -> list[Call]:
    """The calls that these values or Jacobians take, for workers that would be idle."""
    return [
        call
        for box, x in runs
        if box.takes_spare_runs or kind == "jacobian"
        for call in box.calls(kind, [x], is_spare=True)
        if not call.is_local
    ]


def run_round(
    leads: Sequence[Site],
    further: Callable[[], list[Call]],
    is_decided: Callable[[], bool] = lambda: False,
) -> None:
    """Starts a run of each of some blocks and the ``further`` calls, and sees what has arrived.

    The round ends when enough has arrived, and either the ``leads`` are among it or the caller
    ``is_decided`` without them. Late runs are seen in a later round. What each round saw is stored,
    so a resumed solve sees the same. Without workers nothing is run: the caller does that.
    """
    keys = [box.memory.place for box, _ in leads]
    noted = [box.noted("arrivals", x, key) for (box, x), key in zip(leads, keys, strict=True)]
    if any(points is not None for points in noted):
        for (box, _), points in zip(leads, noted, strict=True):
            box.see_runs(points or [])
        return
    if not leads or any(box.memory.stored.is_ahead for box, _ in leads):
        return
    seen: dict[BlackBox, list[Array]] = {box: [] for box, _ in leads}

    def see_arrivals() -> None:
        for box, points in seen.items():
            points += (new := [run.x for run in box.memory.unseen_runs()])
            box.see_runs(new)

    see_arrivals()
    workers = leads[0][0].workers
    if workers.count > 1 and not all(box.is_paid(x) for box, x in leads):
        spare = further()
        calls = [call for box, x in leads for call in box.calls("value", [x], is_spare=True)]
        calls += spare[: workers.affordable(len(spare))]
        quorum = QUORUM * min(len(calls), workers.count)

        def is_enough() -> bool:
            see_arrivals()
            has_step = not any(box.is_new(x) for box, x in leads) or is_decided()
            return has_step and sum(call.is_received for call in calls) >= quorum

        workers.run((), calls, is_enough)
        see_arrivals()
    if any(seen.values()):
        for (box, x), key in zip(leads, keys, strict=True):
            box.note("arrivals", x, key, seen[box])
