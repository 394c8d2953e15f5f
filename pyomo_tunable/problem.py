"""An optimisation problem as arrays and callables.

    minimise    f(x, y)
    subject to  constraint_lower <= c(x, y) <= constraint_upper,   lower <= x <= upper,

where y holds the outputs of all blocks, each a function of some entries of x. The outputs are
substituted: they are not variables. Multipliers follow the Lagrangian f - multipliers @ c.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_tunable.arrays import Array, Mask
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.surrogate import Request


@dataclass(frozen=True)
class Structure:
    """What a block knows of its fields beyond their ``metric``.

    Attributes:
        local_hessian: Gives the sparse part of the weighted Hessian that needs no solve, or None.
        stiffness: The sparse matrix that the inner product has beside the metric, or None.
        labels: Equal for the inputs that have one unit, or None if all of a block's fields do.
    """

    local_hessian: Callable[[Array, Array], Any] = lambda x, weights: None
    stiffness: Any = None
    labels: NDArray[np.intp] | None = None

    @property
    def has_units(self) -> bool:
        """Whether the inputs have more than one unit."""
        return self.labels is not None and bool(np.ptp(self.labels))


@dataclass(frozen=True)
class Block:
    """A user's black box, with its callbacks as given.

    ``inputs`` are positions in x, and may repeat. A fixed input is an entry of x with equal bounds.
    ``identity`` is text that tells a checkpoint which simulator this is. ``failures`` are the
    exception types that mean the same as ``EvaluationError``. ``metric`` holds the diagonal of the
    inputs' inner product; the inputs with a positive entry are the values of one field. Where
    ``is_joint``, ``value`` and ``jacobian`` are one function that returns both. ``runs`` holds the
    inputs and outputs of runs made elsewhere, a row for each.
    """

    name: str
    inputs: NDArray[np.intp]
    input_names: Sequence[str]
    output_names: Sequence[str]
    value: Callable[[Array], Any] | None = None
    jacobian: Callable[[Array], Any] | None = None
    hessian: Callable[[Array, Array], Any] | None = None
    surrogate: Callable[[Request], Any] | Fidelities | None = None
    comm: Any = None
    identity: str = ""
    failures: tuple[type[Exception], ...] = ()
    metric: Array | None = None
    structure: Structure = Structure()
    is_joint: bool = False
    runs: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        if self.value is None and isinstance(self.surrogate, Fidelities):
            for name, given in self.surrogate.truth().items():
                joined = f"{self.identity} {given}".strip() if name == "identity" else given
                object.__setattr__(self, name, joined)


class Run(NamedTuple):
    """A true run. ``failure`` says why it has no outputs, and is empty otherwise."""

    x: Array
    outputs: Array | None
    failure: str


@dataclass
class Tally:
    """A window on a solve's true runs, for those who report on it.

    ``counts`` gives, from any thread, the calls under way and the simulations done. ``runs`` has
    each block's by name, once the solve has ended.
    """

    counts: Callable[[], tuple[int, int]] | None = None
    runs: dict[str, list[Run]] = field(default_factory=dict)


class Algebra(Protocol):
    """The cheap part of the problem, as a function of z = (x, y).

    Outside its domain it returns NaN or inf.
    """

    def values(self, z: Array) -> tuple[float, Array]:
        """The objective and the constraints."""

    def derivatives(self, z: Array) -> tuple[Array, sparse.csc_array]:
        """The objective's gradient and the constraints' Jacobian."""

    def hessian(self, z: Array, objective_weight: float, multipliers: Array) -> sparse.csc_array:
        """Both triangles of the Hessian of ``objective_weight * f - multipliers @ c``."""


@dataclass(frozen=True)
class Problem:
    """The problem of the module's docstring. Missing bounds are infinite.

    The scales are the user's: each multiplies its quantity to make it about 1. Where they are
    ``None``, or NaN for an entry, the solver chooses. Each of the ``links`` names a variable that
    carries an output into another block, and its equation ``output - x[variable] == 0``. ``duals``
    are multipliers to start from, the bounds' and then the constraints'; 0 where none is known.
    ``is_linear`` tells the constraints that are known to be linear in z, and ``row_name`` how
    messages name one. ``wants_duals`` says that the model asks for the multipliers.
    """

    start: Array
    lower: Array
    upper: Array
    constraint_lower: Array
    constraint_upper: Array
    algebra: Algebra
    blocks: Sequence[Block] = ()
    variable_scale: Array | None = None
    constraint_scale: Array | None = None
    objective_scale: float | None = None
    links: Sequence[tuple[int, int]] = ()
    duals: Array | None = None
    tally: Tally = field(default_factory=Tally)
    is_linear: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    row_name: Callable[[int], str] = str
    wants_duals: bool = False

    @property
    def comm(self) -> Any:
        """The communicator over which the blocks are distributed, or ``None``."""
        return next((block.comm for block in self.blocks if block.comm is not None), None)
