"""The values of a field share one size, weighted by the field's inner product."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Problem


class Quantities:
    """Sorts the variables into quantities: each field, and every other variable alone.

    A size times ``weights`` makes the Euclidean product of scaled steps the field's own.
    """

    def __init__(self, problem: Problem) -> None:
        count = problem.start.size
        labels, self.weights = np.arange(count), np.ones(count)
        for block in problem.blocks:
            if block.metric is None:
                continue
            given = block.structure.labels
            fields = (block.metric > 0) * (1 if given is None else 1 + given)
            for field in np.unique(fields[fields > 0]):
                members, masses = block.inputs[fields == field], block.metric[fields == field]
                labels[members] = labels[members].min()
                self.weights[members] = np.sqrt(masses.mean() / masses)
        distinct, self._labels = np.unique(labels, return_inverse=True)
        self.count = distinct.size
        self.is_field = np.bincount(self._labels, minlength=self.count) > 1
        self._members = None
        if self.count < count:
            self._members = sparse.csr_array((np.ones(count), (np.arange(count), self._labels)))

    def largest(self, numbers: Array) -> Array:
        """For each quantity, the largest of its variables' non-negative numbers."""
        if self._members is None:
            return numbers
        found = np.zeros(self.count)
        np.maximum.at(found, self._labels, numbers)
        return found

    def summed(self, slopes: Any) -> Any:
        """The columns of ``slopes``, added up over each quantity."""
        return slopes if self._members is None else slopes @ self._members

    def spread(self, numbers: Array) -> Array:
        """For each variable, its quantity's number."""
        return numbers[self._labels]
