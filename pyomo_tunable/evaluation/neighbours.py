"""Finds the points of a fixed set that are very near a given one."""

import math

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, largest


class Neighbours:
    """The rows of ``points``, sorted along one direction, so that a search reads only a few.

    Distances are the largest difference in any entry, relative to that entry's range in the set.
    """

    def __init__(self, points: Array) -> None:
        self._points = points
        spans, sizes = np.ptp(points, axis=0), np.abs(points[0])
        self._units = np.select([spans > 0, sizes > 0], [spans, sizes], 1.0)
        # Unequal weights keep the points of a difference stencil apart.
        weights = 1 + np.arange(points.shape[1]) * math.e % 1
        self._direction = weights / weights.sum() / self._units
        places = (points - points[0]) @ self._direction
        self._order = np.argsort(places)
        self._places = places[self._order]

    def distance(self, first: Array, second: Array) -> float:
        """How far apart two points are."""
        return largest((first - second) / self._units)

    def within(self, x: Array, radius: float) -> list[int]:
        """The numbers of the points within ``radius`` of ``x``, nearest first."""
        place, reach = (x - self._points[0]) @ self._direction, radius + x.size * EPSILON
        first, last = np.searchsorted(self._places, [place - reach, place + reach])
        numbers = self._order[first:last]
        distances = np.abs((self._points[numbers] - x) / self._units).max(axis=1)
        near = distances <= radius
        return numbers[near][np.argsort(distances[near])].tolist()
