"""Tells the failures that belong to a point from those that belong to a moment.

When a licence or a disk is away, every run fails until the solve ends. Those failures are tried
again by the next solve. An entry of the kind ``end`` says whether that holds for those before it.
"""

from collections import defaultdict

import numpy as np

from pyomo_tunable.record import NO_KEY, Record

# A solve that was stopped or killed after this many failures in a row was stopped for them.
LONG_STREAK = 10
# The entries that say which runs a solve saw when.
NOTES = ("arrivals", "takeover")


def end_entry(beside: Record, retry: bool) -> Record:
    """The entry that closes a solve's results, of which ``beside`` is any."""
    return Record(beside.block, "end", 0 * beside.x, NO_KEY, {"retry": np.array(retry)})


def without_outages(records: list[Record]) -> tuple[list[Record], bool]:
    """The results that stand, and whether the last ones look like an outage that has no ``end``."""
    streaks: dict[tuple[str, str], list[int]] = defaultdict(list)
    void: set[int] = set()
    for number, record in enumerate(records):
        if record.kind == "end":
            if np.any(record.arrays.get("retry")):
                failed = {place for streak in streaks.values() for place in streak}
                later = range(min(failed, default=number), number)
                void |= failed | {place for place in later if records[place].kind in NOTES}
            void.add(number)
            streaks.clear()
        elif record.failure is None:
            streaks.pop((record.block, record.kind), None)
        else:
            streaks[record.block, record.kind].append(number)
    standing = [record for number, record in enumerate(records) if number not in void]
    return standing, any(len(streak) >= LONG_STREAK for streak in streaks.values())
