"""The one stage that knows the model's units: it gives every quantity a size.

The algorithms divide by these sizes, and shift to the iterate, wherever they compare or combine
numbers. Callbacks and checkpoints keep the user's own numbers, to the last bit.
"""

from pyomo_tunable.scaling.scales import Scales, Scaling
from pyomo_tunable.scaling.start import starting_sizes

__all__ = ["Scales", "Scaling", "starting_sizes"]
