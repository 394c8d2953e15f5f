"""Spends runs on the fitted models' slopes, when that gains more than a step would."""

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.side_by_side import workers
from pyomo_tunable.sqp.accuracy.fitted import Interpolant
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.sampling import Doubt, best_runs, doubts, interpolants, overshoot
from pyomo_tunable.sqp.search.line_search import LineSearch

# The loss that errors are expected to cause, per unit of promised gain: after a success, and not.
BOLD, WARY = 30.0, 1.0
# Runs at one iterate, for each input.
RUNS_PER_INPUT = 3


class Geometry:
    """The refinement of fitted models. ``hidden`` is the gain that they may still be hiding."""

    def __init__(self, outer: OuterIteration) -> None:
        self.hidden = 0.0
        self._outer = outer
        self._doubts: list[Doubt] = []
        self._runs, self._center, self._has_overshot = 0, b"", False
        self._workers = workers(outer.settings.executor) or 1

    def refines(self, search: LineSearch | None, is_final: bool) -> bool:
        """Makes the run that helps most, if the step from the iterate is too uncertain without."""
        outer, iterate = self._outer, self._outer.iterate
        if search is None or not interpolants(iterate.point):
            return False
        if self._center != iterate.point.x.tobytes():
            self._runs, self._center, self._has_overshot = 0, iterate.point.x.tobytes(), False
        reach = 1.0 if is_final else outer.reach.length
        self._doubts = doubts(iterate, search, reach, is_final)
        worst = max(self._doubts, key=lambda doubt: doubt.loss * (not doubt.is_tolerable))
        self.hidden = 0.0 if worst.is_tolerable else worst.loss
        gain = search.gain * min(1.0, reach / (search.step.length or 1.0)) / 2
        allowed = (WARY if is_final or outer.reach.setbacks else BOLD) * gain
        model: Interpolant | None = worst.model
        is_open = self.hidden > allowed and self._runs < RUNS_PER_INPUT * worst.model.sizes.size + 2
        if is_open and (points := best_runs(worst, self._workers, reach)):
            self._runs += len(points)
            worst.model.box.values(points)
        elif is_final and not self._has_overshot and (beyond := overshoot(worst, iterate, search)):
            self._has_overshot = True
            worst.model.box.values(beyond)
        else:  # a verdict must not rest on noise that only a poor fit suggests
            model = next(
                (d.model for d in self._doubts if is_final and d.model.refutes_noise()), None
            )
        if model is None:
            return False
        outer.replace_model(
            outer.models.replaced(
                iterate.point, lambda maker, old: maker.renewed(old) if old is model else old
            )
        )
        return True

    def for_idle_workers(self, x: Array, distance: float) -> list[tuple[BlackBox, Array]]:
        """Runs around the next iterate ``x``, in the directions that were most in doubt."""
        runs = []
        for doubt in self._doubts:
            model = doubt.model
            count = self._workers // len(self._doubts) - 1
            directions = doubt.directions[: max(count, 0)]
            lengths = abs(directions).max(axis=1, keepdims=True, initial=1e-300)
            steps = model.scaled(x[model.box.block.inputs]) + directions / lengths * distance / 10
            runs += [(model.box, point) for point in model.at(steps)]
        return runs
