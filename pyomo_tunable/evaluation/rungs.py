"""A block's simulators during one solve, with what each costs."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.meter import QUICK_SECONDS
from pyomo_tunable.evaluation.parts import Parts
from pyomo_tunable.evaluation.rung_box import CheapBox, RungBox
from pyomo_tunable.fidelities import Fidelities, Rung
from pyomo_tunable.record import Record

# Until it is timed, a level is taken to cost this many times the one below: half the mesh width in
# three dimensions.
GUESSED_RATIO = 8.0
# The same for the truth above a lone cheap simulator, where the clock says that neither matters.
FREE_RATIO = 1e6
# Until it is timed, the cost of a run is taken to grow as this power of its accuracy.
GUESSED_EXPONENT = 0.5
# The time of a shorter run is mostly that of the call, so its cost is counted and not timed.
MEASURABLE_SECONDS = 1e-3
# A builder's work, by its account in the ledger.
BUILDER_ACCOUNTS = ("build_seconds", "surrogate_seconds")


class Rungs:
    """``boxes`` are the ``cheap`` simulators, the cheapest first, and then the truth if it exists.

    Prices that were not declared come from the clock. They are rounded to powers of two, settle
    after a few runs, and go through the checkpoint, so that a resumed solve decides as it did.

    Attributes:
        finest: The declared rung that serves as the truth, if one does.
        builder_calls: The builds and the values that a builder has been asked for.
    """

    def __init__(self, truth: BlackBox) -> None:
        block, self.truth = truth.block, truth
        declared = block.surrogate if isinstance(block.surrogate, Fidelities) else None
        rungs = [] if declared is None else list(declared.rungs)
        self.is_rough = declared is not None and declared.is_rough
        self.finest: Rung | None = None
        true_cost = np.nan if declared is None else declared.true_cost
        if declared is not None and declared.finest and block.value is declared.finest["value"]:
            self.finest = rungs.pop()
            true_cost = self.finest.cost
        self.true_cost = true_cost
        self.parts = truth.parts if isinstance(truth, RungBox) else Parts(truth)
        # A sample that leaves workers idle takes as long as a larger one.
        width = truth.workers.count
        rungs = [r for r in rungs if r.variances is None or len(r.weights) >= width]
        self.cheap = [CheapBox(truth, rung, self.parts) for rung in rungs]
        self.boxes: list[BlackBox] = [*self.cheap, *[truth] * (block.value is not None)]
        self.builder_calls = np.zeros(len(BUILDER_ACCOUNTS))
        self._declared = np.array([*(rung.cost for rung in rungs), true_cost])[: len(self.boxes)]
        self._seconds = np.full(len(self.boxes) + len(BUILDER_ACCOUNTS), np.nan)
        self._readings = 0

    @classmethod
    def of(cls, truth: BlackBox) -> "Rungs":
        """The one that this solve has for the block."""
        if truth not in (known := truth.ledger.rungs):
            known[truth] = cls(truth)
        return known[truth]

    def read_clock(self, x: Array) -> None:
        """Brings the prices up to date. A resumed solve gets those that it had at this point."""
        surrogate = self.truth.block.surrogate
        is_declared = self.cheap and np.isfinite(self._declared).all()
        if surrogate is None or is_declared or getattr(surrogate, "weighs_cost", False):
            return
        key, memory = np.array([float(self._readings)]), self.truth.memory
        self._readings += 1
        if memory.is_stored("prices", x, key):
            stored = memory.restore("prices", x, key).arrays["seconds"]
            self._seconds = stored if stored.shape == self._seconds.shape else self._seconds
            return
        timed = self.truth.ledger.from_root(self._timed())
        seconds = np.where(np.isnan(timed), self._seconds, timed)
        if not np.array_equal(seconds, self._seconds, equal_nan=True):
            self._seconds = seconds
            memory.write(Record(self.truth.block.name, "prices", x, key, {"seconds": seconds}))

    @property
    def prices(self) -> Array:
        """That of a run of each box, in any one unit. Above a knob, the truth's is not known."""
        if np.isfinite(self._declared).all():
            least = self._declared[self._declared > 0].min(initial=np.inf)
            return np.maximum(self._declared, np.nan_to_num(least, posinf=1.0) / FREE_RATIO)
        if self.is_rough:
            prices, count = self._declared.copy(), len(self.cheap)
            if np.isnan(prices[0]):
                prices[:count] = self._accuracies() ** -self._exponent()
            return prices + 1e-300
        return np.cumprod([1.0, *self._ratios()])

    @property
    def builder_prices(self) -> Array:
        """Those of a build and of a call, in true runs; 0 where the clock has not said."""
        if not self.boxes:
            return np.zeros(len(BUILDER_ACCOUNTS))
        return np.nan_to_num(self._seconds[len(self.boxes) :] / self._seconds[len(self.boxes) - 1])

    def finest_error(self, x: Array) -> Array | None:
        """What the rung that serves as the truth says of its own errors, if anything."""
        if self.finest is None or "error" not in self.finest.parts:
            return None
        try:
            return CheapBox(self.truth, self.finest, self.parts).stated_errors(x)[0]
        except EvaluationError:
            return None

    def spent(self) -> list[float]:
        """What each box has cost so far, in runs of the truth; without one, of the finest run."""
        runs = np.array([box.meter.runs for box in self.boxes], dtype=float)
        prices, top = self.prices, len(runs) - 1
        finest_run = int(np.flatnonzero(runs[: len(self.cheap)]).max(initial=0))
        if self.truth.block.value is None:
            top = finest_run
        elif np.isnan(prices[-1]):  # above a knob: at least that of its tightest run
            prices[-1] = prices[finest_run]
        if np.isnan(self._declared[: top + 1]).any():
            seconds = np.array([box.meter.mean_seconds for box in self.boxes])
            if seconds[top] >= MEASURABLE_SECONDS:
                prices = np.where(np.isnan(seconds), prices / prices[top], seconds / seconds[top])
        shares = np.nan_to_num(prices / prices[top], nan=1.0)
        return [float(cost) for cost in runs * shares]

    def surcharge(self) -> float:
        """What the block has cost beyond its count of true runs, in true runs."""
        meter = self.truth.meter
        if isinstance(self.truth, RungBox):
            return self.parts.made / len(self.truth.rung.weights) - meter.runs
        if self.cheap:
            return sum(self.spent()[: len(self.cheap)])
        seconds = [meter.booked[account] for account in BUILDER_ACCOUNTS]
        if not self.builder_calls[0]:
            return 0.0
        # Where no true run has been timed, a build stands for one.
        run = meter.mean_seconds if meter.mean_seconds > 0 else seconds[0] / self.builder_calls[0]
        if run < MEASURABLE_SECONDS:
            return 0.0 if meter.runs else float(self.builder_calls[0])
        return float(sum(seconds) / run)

    def _timed(self) -> Array:
        meter = self.truth.meter
        seconds = [box.meter.usual_seconds for box in self.boxes]
        is_priced = not self.cheap and meter.usual_seconds >= QUICK_SECONDS
        for account, calls in zip(BUILDER_ACCOUNTS, self.builder_calls, strict=True):
            seconds.append(meter.booked[account] / calls if is_priced and calls else np.nan)
        if not (self.cheap or is_priced):
            return np.full(len(seconds), np.nan)
        return QUICK_SECONDS * 2.0 ** np.floor(np.log2(np.add(seconds, 1e-9) / QUICK_SECONDS))

    def _ratios(self) -> Array:
        """How many times dearer each box is than the one below."""
        seconds = self._seconds[: len(self.boxes)]
        known = np.flatnonzero(np.isfinite(seconds))
        ratios = np.full(len(seconds) - 1, GUESSED_RATIO)
        for low, high in zip(known, known[1:], strict=False):
            if seconds[high] >= QUICK_SECONDS:
                ratios[low:high] = max(seconds[high] / seconds[low], 1.0) ** (1 / (high - low))
        if len(self.cheap) == 1 and self.finest is None:
            is_instant = np.isnan(seconds[1]) and GUESSED_RATIO * seconds[0] < QUICK_SECONDS
            if is_instant or seconds[1] < QUICK_SECONDS:
                ratios[0] = FREE_RATIO
        declared = np.maximum(self._declared, 1e-300)
        return np.where(
            np.isnan(declared[1:] + declared[:-1]), ratios, declared[1:] / declared[:-1]
        )

    def _accuracies(self) -> Array:
        return np.array([box.rung.accuracy for box in self.cheap])

    def _exponent(self) -> float:
        """How steeply the time has grown with the accuracy, up to the finest rung so far."""
        seconds, accuracies = self._seconds[: len(self.cheap)], self._accuracies()
        known = np.flatnonzero(np.isfinite(seconds))
        if known.size < 2 or seconds[known[-1]] < QUICK_SECONDS:
            return GUESSED_EXPONENT
        low, high = known[max(known.size - 3, 0)], known[-1]
        # Rounded times that are equal may differ by a factor of two.
        growth = max(seconds[high] / seconds[low], 2.0)
        return float(np.log(growth) / np.log(accuracies[low] / accuracies[high]))
