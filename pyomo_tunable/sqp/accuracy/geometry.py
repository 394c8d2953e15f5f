"""Spends runs on the fitted models' slopes, when that gains more than a step would."""

from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.evaluation.side_by_side import run_round, spare_calls
from pyomo_tunable.evaluation.workers import Call
from pyomo_tunable.sqp.accuracy.fitted import Interpolant
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.region import Region
from pyomo_tunable.sqp.accuracy.sampling import SlopeUncertainty, best_runs, doubts, interpolants
from pyomo_tunable.sqp.accuracy.spare_runs import StepRound
from pyomo_tunable.sqp.search.line_search import LineSearch

# The loss that errors are expected to cause, per unit of promised gain: after a success, and not.
LOSS_AFTER_SUCCESS, LOSS_OTHERWISE = 30.0, 1.0
# Runs at one iterate, for each input.
MENDING_RUNS_PER_INPUT = 3


class Geometry:
    """The refinement of fitted models. ``hidden`` is the gain that they may still be hiding."""

    def __init__(self, outer: OuterIteration) -> None:
        self.hidden = 0.0
        self._outer = outer
        self._doubts: list[SlopeUncertainty] = []
        self._runs, self._center = 0, b""

    def refines(self, search: LineSearch | None, is_final: bool) -> bool:
        """Makes the run that helps most, if the step from the iterate is too uncertain without."""
        outer, iterate = self._outer, self._outer.iterate
        if search is None or not interpolants(iterate.point):
            self._doubts = []
            return False
        if self._center != iterate.point.x.tobytes():
            self._runs, self._center = 0, iterate.point.x.tobytes()
        reach = 1.0 if is_final else outer.radius.length
        self._doubts = doubts(iterate, search, reach, is_final)
        worst = max(self._doubts, key=lambda doubt: doubt.loss * (not doubt.is_tolerable))
        self.hidden = 0.0 if worst.is_tolerable else worst.loss
        gain = search.gain * min(1.0, reach / (search.step.length or 1.0)) / 2
        allowed = (
            LOSS_OTHERWISE if is_final or outer.radius.setbacks else LOSS_AFTER_SUCCESS
        ) * gain
        is_open = (
            self.hidden > allowed
            and self._runs < MENDING_RUNS_PER_INPUT * worst.model.sizes.size + 2
        )
        if is_open and (points := best_runs(worst, 1, reach)):
            box = worst.model.box
            before = len(box.memory.runs())
            run_round([(box, points[0])], lambda: self._teaching(reach, box.workers.count))
            box.values(points)
            self._runs += max(len(box.memory.runs()) - before, 1)
            return self._refit(worst.model)
        return False

    def _teaching(self, reach: float, count: int) -> list[Call]:
        """The runs that would teach the models at the iterate most, then their mirror images."""
        doubts = sorted(self._doubts, key=lambda doubt: -doubt.loss)
        best = [(d.model, x) for d in doubts for x in best_runs(d, count, reach)]
        mirrored = [(model, model.at(-model.scaled(x)[None])[0]) for model, x in best]
        return spare_calls((model.box, x) for model, x in best + mirrored)

    def _refit(self, model: Interpolant) -> bool:
        outer = self._outer
        outer.replace_model(
            outer.models.replaced(
                outer.point, lambda maker, old: maker.renewed(old) if old is model else old
            )
        )
        return True

    def tried(self, region: Region, end: Point) -> Point:
        """The point to step to, once idle workers have run around ``end``, the model's choice."""
        return StepRound(self._outer.models, region, end, self._doubts).run()
