"""A point at which a block is tested, and the directions that lead away from it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import Array


@dataclass(frozen=True)
class Site:
    """``reach`` is the longest move in each input. ``place`` is how messages name the point."""

    x: Array
    lower: Array
    upper: Array
    reach: Array
    seed: int
    place: str = ""

    def direction(self, number: int = 0) -> Array:
        """A random step that moves every free input and stays within the bounds."""
        random = np.random.default_rng([self.seed, number])
        step = self.reach * random.uniform(0.4, 1.0, self.x.size)
        above, below = self.upper - self.x, self.x - self.lower
        upward = np.where(
            step <= np.minimum(above, below), random.random(self.x.size) < 0.5, above >= below
        )
        return np.where(upward, np.minimum(step, above), -np.minimum(step, below))

    def moved(self, step: Array) -> Array:
        """``x + step``, which round-off does not carry over a bound."""
        return np.clip(self.x + step, self.lower, self.upper)

    def neighbour(self, length: float = 1.0) -> "Site":
        """The site at ``length`` along the first direction."""
        x = self.moved(length * self.direction())
        return dataclasses.replace(self, x=x, seed=self.seed + 1, place="At a point near x: ")
