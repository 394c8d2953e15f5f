"""Finds the sizes of a simulator's inputs from its values, where there is no derivative to ask."""

from functools import partial

import numpy as np

from pyomo_tunable.arrays import Array, Mask
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.differences import along_axis

# A first run moves one input by this share of its size. Round numbers would hide printed digits.
FIRST_MOVE = np.pi / 30
# That move should change some output by the first share of itself, and not all by the second.
FAINT_CHANGE, VIOLENT_CHANGE = 3e-3, 30.0
# A stated size stands unless the outputs change by less than this share.
UNRESOLVED = 1e-8
# An output explodes if its change exceeds a linear one by this factor. Without that, HS66 is lost.
OVERPROPORTIONAL = 10.0
PROBE_FACTOR, MAX_PROBES = 100.0, 6


def first_runs(box: BlackBox, x: Array, sizes: Array, wanted: Mask) -> list[Array]:
    """The points that move one of the ``wanted`` inputs each."""
    return [_moved(box, x, i, sizes[i]) for i in np.flatnonzero(wanted).tolist()]


def probed_sizes(box: BlackBox, x: Array, sizes: Array, wanted: Mask, stated: Mask) -> Array:
    """``sizes``, with the ``wanted`` ones changed until the outputs respond in proportion.

    A ``stated`` size is only enlarged, and only if the outputs do not respond at all.
    """
    sizes, value = sizes.copy(), box.value(x)
    box.values(first_runs(box, x, sizes, wanted))
    inputs, magnitudes = np.flatnonzero(wanted).tolist(), np.abs(value)
    for i in inputs:
        sizes[i] = _probed(box, x, magnitudes, i, sizes[i], bool(stated[i]))
    if not value.all():
        # An output that starts at zero is as large as the input that moves it most makes it.
        changes = np.array([_change(box, x, i, sizes[i]) for i in inputs])
        largest = np.where(np.isfinite(changes), changes, 0.0).max(axis=0)
        magnitudes = np.where(value == 0, largest, magnitudes)
        for i in inputs:
            sizes[i] = _probed(box, x, magnitudes, i, sizes[i], bool(stated[i]))
    return sizes


def _moved(box: BlackBox, x: Array, i: int, size: float) -> Array:
    above, below = box.upper[i] - x[i], x[i] - box.lower[i]
    move = FIRST_MOVE * size
    move = min(move, above) if move <= above or above >= below else -min(move, below)
    moved = np.clip(along_axis(x, i, x[i] + move), box.lower, box.upper)
    return np.clip(box.domain.nearest(x, moved, box.sizes), box.lower, box.upper)


def _change(box: BlackBox, x: Array, i: int, size: float) -> Array:
    found = box.values([_moved(box, x, i, size)])[0]
    return np.full(box.shape[0], np.inf) if found is None else np.abs(found - box.value(x))


def _probed(box: BlackBox, x: Array, magnitudes: Array, i: int, size: float, stated: bool) -> float:
    change = partial(_change, box, x, i)

    def is_violent(change: Array) -> bool:
        telling = (change > 0) & (magnitudes > 0) | np.isinf(change)
        return bool(telling.any() and (change > VIOLENT_CHANGE * magnitudes)[telling].all())

    now, width = change(size), box.upper[i] - box.lower[i]
    if is_violent(now) and not stated:
        for _ in range(MAX_PROBES):
            size /= PROBE_FACTOR
            if not is_violent(change(size)):
                break
        return size
    if not np.isfinite(now).all():
        return size
    is_steep = (now > VIOLENT_CHANGE * magnitudes) & (magnitudes > 0)
    if not stated and size > 1 and is_steep.any():
        # Wide bounds may be the only reason for this size, and an output may explode within them.
        near = change(1.0)
        if (now > OVERPROPORTIONAL * size * near)[is_steep].any():
            return 1.0
    first = size
    for _ in range(MAX_PROBES):
        shares = (now / np.where(magnitudes > 0, magnitudes, np.inf)).max()
        if now.any() and not shares:  # only outputs that start at zero respond, at any length
            break
        if size >= width or shares > (UNRESOLVED if stated else FAINT_CHANGE):
            break
        longer = min(
            size
            * min(
                10 * FAINT_CHANGE / max(shares, 1e-300), PROBE_FACTOR**2 if shares else PROBE_FACTOR
            ),
            width,
        )
        then = change(longer)
        # Beyond the length over which the outputs are linear, there is no size left to find.
        if not np.isfinite(then).all() or ((now > 0) & (then > 3 * longer / size * now)).any():
            break
        if now.any() and longer > 3 * size and not (then > 2 * now).any():  # they saturate
            break
        if not then.any() and not np.isfinite(width) and size > first:
            break
        size, now = longer, then
    return size if now.any() else first
