"""Builds the sequence of models, and carries what one reveals about the next."""

from dataclasses import dataclass

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Model, Point, Source
from pyomo_tunable.evaluation.surrogates import CheckedSurrogate, build_surrogate
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling import Scaling
from pyomo_tunable.sqp.accuracy.corrected import Corrected
from pyomo_tunable.sqp.accuracy.limited_correction import LimitedCorrection
from pyomo_tunable.sqp.accuracy.secant_correction import SecantCorrection
from pyomo_tunable.sqp.step.curvature import MAX_DENSE_INPUTS


@dataclass(frozen=True)
class Tolerances:
    """The accuracy asked of the next model, and each output's weight, over all blocks' outputs."""

    tolerance: Array
    jacobian_tolerance: Array
    weights: Array | None = None


def surrogates_of(model: Model) -> list[tuple[Corrected, slice]]:
    """A model's surrogates, each with its rows among the outputs."""
    pairs = zip(model.sources, model.rows, strict=True)
    return [(source, rows) for source, rows in pairs if isinstance(source, Corrected)]


class Models:
    """Makes a model at a point from each block's surrogate, or else from its true functions."""

    def __init__(self, problem: Problem, boxes: list[BlackBox], scaling: Scaling) -> None:
        self.problem = problem
        self.boxes = boxes
        self._scaling = scaling
        self.true_model = Model(problem, boxes)
        self._latest: dict[BlackBox, CheckedSurrogate] = {}
        self._distrusted: set[BlackBox] = set()
        self._secants: dict[BlackBox, SecantCorrection | LimitedCorrection] = {}
        for box in boxes:
            kind = LimitedCorrection if box.shape[1] > MAX_DENSE_INPUTS else SecantCorrection
            self._secants[box] = kind(*box.shape)

    def build(
        self, x: Array, tolerances: Tolerances, refinements: int = 0, trial: Array | None = None
    ) -> Point:
        """A new model at ``x``, evaluated there."""
        sources: list[Source] = []
        for box, rows in zip(self.boxes, self.true_model.rows, strict=True):
            if box.block.surrogate is None:
                sources.append(box)
                continue
            inputs = box.block.inputs
            self._latest[box] = build_surrogate(
                box,
                x[inputs],
                tolerances.tolerance[rows],
                tolerances.jacobian_tolerance[rows],
                self._latest.get(box),
                refinements,
                None if trial is None else trial[inputs],
                None if tolerances.weights is None else tolerances.weights[rows],
            )
            source = Corrected(self._latest[box], x[inputs], self._scaling.outputs[rows])
            source.added = self._secants[box].added
            if box in self._distrusted:
                source.anchor()
            sources.append(source)
        return Model(self.problem, sources).differentiated_at(x)

    def succeed(self, model: Model, x: Array, growth: Array, tolerances: Tolerances) -> Point:
        """The model that follows ``model`` at ``x``, where its error bounds grew by ``growth``."""
        old = surrogates_of(model)
        # Asked now, since a builder may change its last surrogate in place.
        claims = [source.remainder(x[source.box.block.inputs]) for source, _ in old]
        point = self.build(x, tolerances)
        for (source, rows), claim, (new, _) in zip(
            old, claims, surrogates_of(point.model), strict=True
        ):
            tangent = source.center_value + source.center_jacobian @ claim.step
            source.audit_at(new.center, tangent + claim.value, growth[rows])
            self._secants[new.box].learn(source, claim, new)
            new.added = self._secants[new.box].added
        return point

    def moved(self, claimed: Point, x: Array, growth: Array) -> Point:
        """The model of ``claimed``, matched to the true functions at ``x`` without a new build."""
        self.true_model.differentiated_at(x)
        sources = list(claimed.model.sources)
        for number, (old, rows) in enumerate(zip(sources, claimed.model.rows, strict=True)):
            if isinstance(old, Corrected):
                center = x[old.box.block.inputs]
                if old.added is None:
                    old.audit_at(center, claimed.outputs[rows], growth[rows])
                sources[number] = old.moved(center)
        return Model(self.problem, sources).differentiated_at(x)

    def renew(self, model: Model) -> bool:
        """Brings a model up to date with what later ones showed. False if they have changed it."""
        sources = [source for source, _ in surrogates_of(model)]
        for source in sources:
            source.added = self._secants[source.box].added
        return all(
            source.surrogate.built is not self._latest[source.box].built and source.is_intact()
            for source in sources
        )

    def anchor(self, point: Point, for_good: bool = False) -> Point:
        """``point`` again, with its surrogates matched to the true functions where there are any.

        Surrogates that understate their error are matched from then on; all are, ``for_good``.
        """
        for source, _ in surrogates_of(point.model):
            if source.box.block.value is not None:
                source.anchor()
                if for_good or source.understates:
                    self._distrusted.add(source.box)
        return point.model.differentiated_at(point.x)

    def is_anchored(self, point: Point) -> bool:
        """Whether all surrogates agree with true functions to first tolerances at their center."""
        return all(source.is_anchored for source, _ in surrogates_of(point.model))

    def can_anchor(self, point: Point) -> bool:
        """Whether ``anchor`` would bring in anything new."""
        return any(
            source.box.block.value is not None and not source.is_anchored
            for source, _ in surrogates_of(point.model)
        )
