"""Ways in which a simulator can misbehave, none of which changes the problem's answer."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Simulator:
    """``value`` gives the objective, the ``inequalities`` (at most 0) and the equalities."""

    value: Function
    jacobian: Function
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inequalities: int

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(np.abs(self.start), 1.0)

    @property
    def output_sizes(self) -> np.ndarray:
        slopes = np.abs(self.jacobian(self.start) * self.sizes).max(axis=1)
        return np.maximum(np.maximum(np.abs(self.value(self.start)), slopes / 3), 1e-3)


# Given a simulator and its answer, the dressed one; or None if the dress does not fit.
Dress = Callable[[Simulator, np.ndarray, np.random.Generator], Simulator | None]


def _composed(
    plain: Simulator, outer: Callable[[np.ndarray, np.ndarray], np.ndarray], inequalities: int
) -> Simulator:
    """The outputs ``outer(x, plain.value(x))``, differentiated by complex steps."""

    def jacobian(x: np.ndarray) -> np.ndarray:
        y, step = plain.value(x), 1e-100j
        pairs = zip(np.eye(x.size), plain.jacobian(x).T, strict=True)
        return np.imag([outer(x + step * dx, y + step * dy) for dx, dy in pairs]).T * 1e100

    return replace(
        plain,
        value=lambda x: outer(x, plain.value(x)),
        jacobian=jacobian,
        inequalities=inequalities,
    )


def redundant(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator:
    """A sum of the inequalities, one of the equalities, and a balance that closes by itself."""
    split = 1 + plain.inequalities
    weights = rng.uniform(0.5, 2, plain.value(plain.start).size)
    shares = rng.uniform(0.5, 2, plain.start.size) / plain.sizes

    def outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        feed, share = 10 + shares @ x, 1 / (2 + (shares[0] * x[0]) ** 2)
        balance = share * feed + (1 - share) * feed - feed
        sums = [[weights[rows] @ y[rows]][: y[rows].size] for rows in np.s_[1:split, split:]]
        return np.hstack([y[:split], sums[0], y[split:], sums[1], balance])

    return _composed(plain, outer, plain.inequalities + bool(plain.inequalities))


def dependent(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator:
    """One constraint again, times a positive function of itself and of an input."""
    sizes = plain.output_sizes
    row, column = int(rng.integers(1, sizes.size)), int(rng.integers(plain.start.size))

    def outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        factor = 3 + np.tanh(y[row] / sizes[row]) + np.tanh(x[column] / plain.sizes[column]) / 4
        return np.insert(y, row, y[row] * factor)

    return _composed(plain, outer, plain.inequalities + (row <= plain.inequalities))


def _with_region(
    plain: Simulator, answer: np.ndarray, rng: np.random.Generator, marker: float
) -> Simulator:
    """Every output is ``marker`` in a half-space that passes close by the start or the answer."""
    normal = rng.normal(size=answer.size) / plain.sizes
    way = float(np.linalg.norm((answer - plain.start) / plain.sizes))
    margin = rng.uniform(0.02, 0.2) * min(max(way, 0.1), 1.0) * np.linalg.norm(normal * plain.sizes)
    edge = max(normal @ plain.start, normal @ answer) + margin

    def value(x: np.ndarray) -> np.ndarray:
        y = plain.value(x)
        return y if normal @ x <= edge else np.full(y.size, marker)

    return replace(plain, value=value, jacobian=lambda x: plain.jacobian(x) * (normal @ x <= edge))


def failing(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator:
    """NaN in a region."""
    return _with_region(plain, answer, rng, np.nan)


def sentinel(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator:
    """A huge number in a region."""
    return _with_region(plain, answer, rng, rng.choice([1e30, 1e20, 1e99, -1e30, 1e15]))


def saturated(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator:
    """Every constraint levels off on both sides."""
    levels = plain.output_sizes[1:]
    levels = levels * rng.uniform(0.3, 1, levels.size)

    def outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.append(y[0], levels * np.tanh(y[1:] / levels))

    return _composed(plain, outer, plain.inequalities)


def clipped(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator | None:
    """Every inequality reports only its violation."""
    rows = np.arange(plain.value(plain.start).size)
    is_limit = (rows > 0) & (rows <= plain.inequalities)

    def outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(is_limit & (y.real < 0), 0.0, y)

    return _composed(plain, outer, plain.inequalities) if plain.inequalities else None


def maximum(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator | None:
    """The inequalities come as one output, their largest."""
    split = 1 + plain.inequalities

    def outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.hstack([y[0], y[1 + np.argmax(y[1:split].real)], y[split:]])

    return _composed(plain, outer, 1) if plain.inequalities > 1 else None


def far(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator | None:
    """One input starts a thousand to a million times too far out."""
    for i in rng.permutation(answer.size).tolist():
        for sign in rng.permutation([1, -1]).tolist():
            start = plain.start.copy()
            start[i] = sign * plain.sizes[i] * 10 ** rng.uniform(3, 6)
            is_within = plain.lower[i] <= start[i] <= plain.upper[i]
            if is_within and np.abs(plain.value(start)).max() < 1e100:
                return replace(plain, start=start)
    return None


def noise(plain: Simulator, answer: np.ndarray, rng: np.random.Generator) -> Simulator:
    """Every output scatters, by 1e-10 to 1e-6 of 1 plus its magnitude."""
    level = 10 ** rng.uniform(-10, -6)

    def value(x: np.ndarray) -> np.ndarray:
        y = plain.value(x)
        scatter = np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1, y.size)
        return y + level * (1 + np.abs(y)) * scatter

    return replace(plain, value=value)


DRESSES: dict[str, Dress] = {
    dress.__name__: dress
    for dress in (redundant, dependent, failing, sentinel, saturated, clipped, maximum, far, noise)
}
