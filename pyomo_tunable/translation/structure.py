"""What a graph's shape says about its Hessian: which nodes have one, and which sums fill it."""

from collections.abc import Sequence

import numpy as np

from pyomo_tunable.arrays import Mask
from pyomo_tunable.translation.graph import Batch, Graph, Node

LONG_SUM = 50


def are_nonlinear(graph: Graph, nodes: Sequence[Node]) -> Mask:
    """For each of the nodes, whether a nonlinear operation leads to it."""
    is_constant, is_curved = np.zeros((2, len(graph.definitions)), dtype=bool)
    is_constant[list(graph.constants)] = True
    for batch in graph.batches():
        inherited = np.logical_or.reduceat(is_curved[batch.operands], _firsts(batch))
        is_curved[batch.nodes] = inherited | ~_are_linear(batch, is_constant)
    return is_curved[list(nodes)]


def long_sums(graph: Graph) -> list[Node]:
    """The sums of many terms, nested or not, that enter a nonlinear operation, as in a norm."""
    size = len(graph.definitions)
    is_constant, is_long, is_bent = np.zeros((3, size), dtype=bool)
    is_constant[list(graph.constants)] = True
    terms, batches = 1 - is_constant.astype(int), graph.batches()
    for batch in batches:
        total = np.add.reduceat(terms[batch.operands], _firsts(batch))
        total = np.where(_are_linear(batch, is_constant), total, 1)
        is_long[batch.nodes] = total > LONG_SUM
        terms[batch.nodes] = np.where(total > LONG_SUM, 1, total)
    for batch in reversed(batches) if is_long.any() else ():
        bends = is_bent[batch.nodes] | ~_are_linear(batch, is_constant)
        is_bent[np.array(batch.operands)[np.repeat(bends, batch.counts)]] = True
    return np.flatnonzero(is_long & is_bent).tolist()


def _firsts(batch: Batch) -> np.ndarray:
    return np.cumsum(batch.counts) - batch.counts


def _are_linear(batch: Batch, is_constant: np.ndarray) -> np.ndarray:
    if batch.operation == "prod":
        return is_constant[batch.operands[::2]] | is_constant[batch.operands[1::2]]
    if batch.operation == "div":
        return is_constant[batch.operands[1::2]]
    return np.full(len(batch.nodes), batch.operation in ("sum", "neg"))
