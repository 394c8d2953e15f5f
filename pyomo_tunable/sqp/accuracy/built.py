"""A block's models as its builder makes them."""

from collections.abc import Callable
from typing import Any

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.surrogates import CheckedSurrogate, build_surrogate
from pyomo_tunable.sqp.accuracy.block_models import Tolerances
from pyomo_tunable.sqp.accuracy.corrected import Corrected


class Built:
    """The ``Modeller`` of a block with a builder.

    ``match`` may correct each new model, and ``secants``, if any, learns the curvature they lack.
    ``magnitudes`` gives the outputs' present sizes.
    """

    def __init__(
        self,
        box: BlackBox,
        builder: Any,
        match: Callable[[Corrected], None],
        secants: Any,
        magnitudes: Callable[[], Array],
    ) -> None:
        self._box, self._builder, self._match = box, builder, match
        self._secants, self._magnitudes = secants, magnitudes
        self._latest: CheckedSurrogate | None = None
        self._is_distrusted = False

    def build(
        self, x: Array, wanted: Tolerances, refinements: int, trial: Array | None
    ) -> Corrected:
        self._latest = build_surrogate(
            self._box,
            x,
            wanted.tolerance,
            wanted.jacobian_tolerance,
            self._latest,
            refinements,
            trial,
            wanted.weights,
            self._builder,
        )
        model = Corrected(self._latest, x, self._magnitudes())
        self._match(model)
        if self._is_distrusted:
            model.anchor()
        return self._amended(model)

    def succeed(self, old: Corrected, x: Array, growth: Array, wanted: Tolerances) -> Corrected:
        claim = old.remainder(x)  # asked now, since a builder may change its surrogate in place
        new = self.build(x, wanted, 0, None)
        old.audit_at(x, old.center_value + old.center_jacobian @ claim.step + claim.value, growth)
        # The jitter in a cheap model's values would pass for curvature.
        if self._secants is not None and not new.is_cheap:
            self._secants.learn(old, claim, new)
        return self._amended(new)

    def renewed(self, old: Corrected) -> Corrected | None:
        assert self._latest is not None
        is_intact = old.surrogate.built is not self._latest.built and old.is_intact()
        return self._amended(old) if is_intact else None

    def anchored(self, old: Corrected, for_good: bool) -> Corrected:
        if self._box.block.value is not None:
            old.anchor()
            self._is_distrusted |= for_good or old.understates
        return old

    def _amended(self, model: Corrected) -> Corrected:
        is_plain = self._secants is None or model.is_cheap
        return model if is_plain else model.with_curvature(self._secants.added)
