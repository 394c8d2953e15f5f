"""Finds where turning a simulator's tolerance further stops helping."""

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.sqp.accuracy.block_models import BlockModel
from pyomo_tunable.sqp.accuracy.route import sufficient_rung
from pyomo_tunable.sqp.accuracy.rung_errors import Errors, RungErrors

# Two errors are the same if one is this share of the other.
UNCHANGED_GAP = 0.9
# Two runs at one level scatter if they differ by this share of its stated error.
SCATTERS = 1e-2


class Knob:
    """What the climbs have shown of it.

    Attributes:
        is_exhausted: Whether the finest level has been reached.
        is_noisy: Whether runs there differ by about their error, as with fresh random numbers.
    """

    def __init__(self, rungs: Rungs, errors: RungErrors) -> None:
        self.is_exhausted = self.is_noisy = self._has_fallen = False
        self._rungs, self._errors = rungs, errors

    def past_plateau(self, model: BlockModel, rung: int, gaps: Errors, shortfall: Array) -> int:
        """The first rung from ``rung`` on that is better than the model's, by its ``gaps``.

        Loose settings may all give the cheapest level, so the stride only doubles. Once the error
        has fallen, a plateau is likely the finest level, and the tightest useful setting is tried.
        """
        rungs, cheap, x = self._rungs, self._rungs.cheap, model.center
        goal = sufficient_rung(rungs, model.rung, shortfall)
        before = self._errors.stated(cheap[model.rung], x).value
        while rung < len(cheap):
            now = self._errors.stated(cheap[rung], x).value
            # A larger sample of a rare event may well report a larger error.
            has_changed = np.minimum(now, before) < UNCHANGED_GAP * np.maximum(now, before)
            if not now.any() or (gaps.value.any() and has_changed.any()):
                self._has_fallen |= bool((now < UNCHANGED_GAP * before).any())
                self.is_exhausted = rung == len(rungs.boxes) - 1
                break
            if rung >= goal:
                if rungs.truth in rungs.boxes:
                    return len(cheap)
                self.is_exhausted = True
                # Two levels can state the same error by chance, so a further run has to differ too.
                if np.any(gaps.value > SCATTERS * now):
                    again = cheap[min(rung + 1, len(cheap) - 1)].value(x) - cheap[rung].value(x)
                    self.is_noisy = bool(np.any(np.abs(again) > SCATTERS * now))
                break
            rung = goal if self._has_fallen else min(2 * rung - model.rung, goal)
            gaps = self._errors.compare(model, cheap[rung])
        return rung
