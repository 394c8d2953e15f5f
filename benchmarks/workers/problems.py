"""Simulators of 6 to 30 inputs that return values only. Some are noisy."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyomo.environ as pyo

from benchmarks import hock_schittkowski as hs
from pyomo_tunable import TunableBlock

Simulator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Case:
    """The first output is minimised, the next ``inequalities`` are at most 0, and the rest are 0.

    But the outputs of a fit are its residuals. ``noise`` is relative, and the same at equal inputs.
    """

    exact: Simulator
    start: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    inequalities: int = 0
    data: np.ndarray | None = None
    noise: float = 0.0

    def value(self, x: np.ndarray) -> np.ndarray:
        """What the simulator returns."""
        value = self.exact(x)
        if self.noise:
            rng = np.random.default_rng(zlib.crc32(x.tobytes()))
            value = value * (1 + self.noise * rng.uniform(-1, 1, value.size))
        return value

    def bounds(self) -> np.ndarray:
        """A row for each input."""
        return np.column_stack([self.lower + 0 * self.start, self.upper + 0 * self.start])

    def rows(self, value: np.ndarray) -> np.ndarray:
        """The objective and the constraints for these outputs."""
        return value if self.data is None else np.array([np.sum((value - self.data) ** 2)])

    def quality(self, x: np.ndarray) -> tuple[float, float]:
        """The objective and the violation, without noise."""
        rows, split = self.rows(self.exact(x)), 1 + self.inequalities
        return float(rows[0]), float(np.hstack([0, rows[1:split], np.abs(rows[split:])]).max())

    def model(self, value: Simulator) -> pyo.ConcreteModel:
        """The problem around this simulator."""
        m, bounds = pyo.ConcreteModel(), self.bounds()
        m.x = pyo.Var(
            range(self.start.size),
            initialize=dict(enumerate(self.start)),
            bounds=lambda m, i: tuple(bounds[i]),
        )
        m.box = TunableBlock(m.x, range(self.exact(self.start).size), value)
        y = list(m.box.outputs.values())
        if self.data is not None:
            m.cost = pyo.Objective(
                expr=sum((a - b) ** 2 for a, b in zip(y, self.data, strict=True))
            )
            return m
        m.cost, m.limits = pyo.Objective(expr=y[0]), pyo.ConstraintList()
        for i, output in enumerate(y[1:]):
            m.limits.add(output <= 0 if i < self.inequalities else output == 0)
        return m


def published(name: str, noise: float = 0.0) -> Case:
    """One of Hock and Schittkowski's problems."""
    p = hs.Problem(name)
    return Case(p.value, p.start, p.lower, p.upper, p.inequalities, noise=noise)


def chain(links: int) -> Case:
    """The angles of a chain that hangs between two hooks."""

    def exact(angles: np.ndarray) -> np.ndarray:
        heights = np.cumsum(np.sin(angles))
        energy = np.sum(heights - np.sin(angles) / 2)
        return np.array([energy, np.cos(angles).sum() - 0.75 * links, heights[-1]])

    return Case(exact, np.linspace(-1, 1, links))


def beam(segments: int, noise: float = 0.0) -> Case:
    """The lightest stepped cantilever whose tip sinks no more than a limit."""
    shares = np.diff(np.arange(segments + 1) ** 3)[::-1] / segments**3

    def exact(heights: np.ndarray) -> np.ndarray:
        return np.array([heights.mean(), shares @ heights**-3.0 * 125 - 1])

    return Case(exact, np.full(segments, 6.0), 0.5, 20.0, inequalities=1, noise=noise)


def peaks(count: int, noise: float = 0.0) -> Case:
    """The heights, places and widths of overlapping peaks, fitted to 40 readings."""
    times, numbers = np.linspace(0, 2 * count + 2, 40), np.arange(count)

    def exact(x: np.ndarray) -> np.ndarray:
        heights, places, widths = x.reshape(3, -1)
        return np.exp(-(((times[:, None] - places) / widths) ** 2)) @ heights

    truth = np.concatenate([2 + np.sin(numbers), 2 + 2.0 * numbers, 0.8 + 0.1 * numbers])
    start = truth + np.repeat([0.7, 0.4, 0.3], count) * np.cos(2.0 * np.arange(truth.size))
    data = exact(truth) + 0.02 * np.sin(7 * times)
    return Case(exact, start, 0.1, 30.0, data=data, noise=noise)


def valley(size: int) -> Case:
    """The residuals of the chained Rosenbrock function."""

    def exact(x: np.ndarray) -> np.ndarray:
        return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])

    return Case(exact, np.full(size, 0.3), data=np.zeros(2 * size - 2))


def bowl(size: int, noise: float = 0.0) -> Case:
    """One output, whose inputs are all coupled."""
    turn = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    stretch, center = np.geomspace(0.4, 1.2, size), np.linspace(1, 2, size)
    case = Case(lambda x: np.cosh(stretch * (turn @ (x - center))).sum()[None], 0 * center + 3)
    return replace(case, noise=noise)


CASES: dict[str, Callable[[], Case]] = {
    **{name: partial(published, name) for name in ("HS93", "HS100", "HS104", "HS113", "HS117")},
    "HS100, noise 1e-6": partial(published, "HS100", 1e-6),
    "valley": partial(valley, 8),
    "2 peaks, noise 1e-3": partial(peaks, 2, 1e-3),
    "4 peaks": partial(peaks, 4),
    "bowl": partial(bowl, 10),
    "bowl, noise 1e-5": partial(bowl, 6, 1e-5),
    "beam, noise 1e-5": partial(beam, 12, 1e-5),
    "long beam": partial(beam, 20),
    "chain": partial(chain, 30),
}
