"""The sequence of models of the whole problem, made of each block's."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.evaluation.side_by_side import run_side_by_side
from pyomo_tunable.problem import Problem
from pyomo_tunable.sqp.accuracy.block_models import BlockModel, Tolerances
from pyomo_tunable.sqp.accuracy.ladder import Ladder


def surrogates_of(model: Model) -> list[tuple[BlockModel, slice]]:
    """A model's sources, each with its rows among the outputs."""
    sources: list[Any] = model.sources
    return list(zip(sources, model.rows, strict=True))


class Models:
    """Makes the paper's m_k and h_k. Each method returns the model evaluated at its center."""

    def __init__(self, problem: Problem, boxes: list[BlackBox], ladders: Sequence[Ladder]) -> None:
        self.problem = problem
        self.boxes = boxes
        self.true_model = Model(problem, boxes)
        self.ladders = ladders

    def build(
        self, x: Array, wanted: Tolerances, refinements: int = 0, trial: Array | None = None
    ) -> Point:
        """A new model at ``x``."""
        self._simulate(x)
        sources = [
            ladder.build(
                x[inputs], wanted.of(rows), refinements, None if trial is None else trial[inputs]
            )
            for ladder, _, inputs, rows in self._parts(self.true_model)
        ]
        return Model(self.problem, sources).differentiated_at(x)

    def succeed(self, old: Model, x: Array, growth: Array, wanted: Tolerances) -> Point:
        """The model that follows ``old`` at ``x``."""
        self._simulate(x)
        sources = [
            ladder.succeed(source, x[inputs], growth[rows], wanted.of(rows))
            for ladder, source, inputs, rows in self._parts(old)
        ]
        return Model(self.problem, sources).at(x)

    def renewed(self, point: Point) -> Point | None:
        """``point`` with what later runs and models showed; ``None`` if they have spoilt it."""
        sources: list[Any] = [
            ladder.renewed(source) for ladder, source, *_ in self._parts(point.model)
        ]
        return None if None in sources else Model(self.problem, sources).differentiated_at(point.x)

    def anchored(self, point: Point, for_good: bool = False) -> Point:
        """``point``, with its surrogates matched to the true functions where there are any."""
        return self.replaced(point, lambda ladder, source: ladder.anchored(source, for_good))

    def reviewed(self, point: Point) -> Point | None:
        """``point`` without the faults of its models that may have halted the steps, if any."""
        mended = {id(old): ladder.reviewed(old) for ladder, old, *_ in self._parts(point.model)}
        if not any(mended.values()):
            return None
        return self.replaced(point, lambda _, old: mended[id(old)] or old)

    def replaced(self, point: Point, change: Callable[[Ladder, Any], Any]) -> Point:
        """``point``, with each block's source changed."""
        sources = [change(ladder, source) for ladder, source, *_ in self._parts(point.model)]
        return Model(self.problem, sources).differentiated_at(point.x)

    def _parts(self, model: Model) -> Iterator[tuple[Ladder, Any, Any, slice]]:
        inputs = (box.block.inputs for box in self.boxes)
        return zip(self.ladders, model.sources, inputs, model.rows, strict=True)

    def _simulate(self, x: Array) -> None:
        """Makes, side by side, the simulations that the models at ``x`` are sure to ask for."""
        sure = [box for ladder in self.ladders if (box := ladder.upcoming) is not None]
        run_side_by_side([(box, x[box.block.inputs]) for box in sure], "value")


def is_anchored(point: Point) -> bool:
    """Whether all surrogates agree with true functions to first order at their center."""
    return all(source.is_anchored for source, _ in surrogates_of(point.model))


def can_anchor(point: Point) -> bool:
    """Whether matching the surrogates to the true functions would bring in anything new."""
    return any(source.can_anchor for source, _ in surrogates_of(point.model))
