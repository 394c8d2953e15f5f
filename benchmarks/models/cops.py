"""Problems of Dolan, Moré and Munson, "Benchmarking Optimization Software with COPS 3.0".

Each function builds its problem with about ``size`` variables. The estimation problems have the
report's equations, and measurements that are simulated from its parameters.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

FREE, POSITIVE = (None, None), (0, None)


def _model() -> Any:
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.VarList(), pyo.ConstraintList()
    return m


def _variables(m: Any, starts: Any, bounds: tuple[Any, Any] = FREE) -> Any:
    """New variables, in an array of the shape of ``starts``."""
    variables = np.empty(np.shape(starts), dtype=object)
    for place, start in np.ndenumerate(starts):
        variables[place] = variable = m.x.add()
        variable.bounds = bounds
        variable.set_value(float(start), skip_validation=True)
    return variables


def _equate(m: Any, left: Any, right: Any) -> None:
    for one, other in zip(left, right, strict=True):
        m.rows.add(one == other)


def _trapezoid(m: Any, step: Any, states: Sequence[Any], rates: Callable[[int], Any]) -> None:
    slopes = [rates(k) for k in range(len(states[0]))]
    for k, (before, after) in enumerate(itertools.pairwise(slopes)):
        for state, first, second in zip(states, before, after, strict=True):
            m.rows.add(state[k + 1] == state[k] + step / 2 * (first + second))


def _minimize(m: Any, cost: Any) -> Any:
    m.cost = pyo.Objective(expr=cost)
    return m


def chain(size: int) -> Any:
    """A hanging chain of length 4."""
    m, t = _model(), np.linspace(0, 1, size // 4)
    slope, height = 8 * (t - 0.25), 8 * t * (t / 2 - 0.25) + 1
    u, x, energy, length = _variables(m, [slope, height, height * slope, slope])

    def rates(k: int) -> Any:
        return u[k], x[k] * pyo.sqrt(1 + u[k] ** 2), pyo.sqrt(1 + u[k] ** 2)

    _trapezoid(m, t[1], [x, energy, length], rates)
    _equate(m, [x[0], x[-1], energy[0], length[0], length[-1]], [1, 3, 0, 0, 4])
    return _minimize(m, energy[-1])


def camshape(size: int) -> Any:
    """The convex cam of limited curvature that opens a valve furthest."""
    m, angle = _model(), 2 * math.pi / (5 * (size + 1))
    r = _variables(m, np.full(size, 1.5), (1, 2))
    padded = [1, 1, *r, 2, r[-1]]
    for before, here, after in zip(padded, padded[1:], padded[2:], strict=False):
        m.rows.add(2 * before * after * math.cos(angle) <= here * (before + after))
    for here, after in itertools.pairwise(padded[1:-1]):
        m.rows.add((-1.5 * angle, after - here, 1.5 * angle))
    return _minimize(m, -math.pi / size * sum(r))


def polygon(size: int) -> Any:
    """The largest polygon of diameter 1. Its constraints grow with the square of its size."""
    m, share = _model(), np.arange(1, size // 2 + 1) / (size // 2 + 1)
    r = _variables(m, 4 * share * (1 - share), (0, 1))
    angle = _variables(m, math.pi * np.arange(1, share.size + 1) / share.size, (0, math.pi))
    _equate(m, [r[-1], angle[-1]], [0, math.pi])
    for i, j in itertools.combinations(range(share.size), 2):
        m.rows.add(r[i] ** 2 + r[j] ** 2 - 2 * r[i] * r[j] * pyo.cos(angle[i] - angle[j]) <= 1)
    for here, after in itertools.pairwise(angle):
        m.rows.add(here <= after)
    wedges = (r[i] * r[i + 1] * pyo.sin(angle[i + 1] - angle[i]) for i in range(share.size - 1))
    return _minimize(m, -sum(wedges) / 2)


def electrons(size: int) -> Any:
    """Charges on a sphere. The Hessian is full."""
    m, starts = _model(), np.random.default_rng(0).normal(size=(size // 3, 3))
    points = _variables(m, starts / np.linalg.norm(starts, axis=1, keepdims=True))
    for point in points:
        m.rows.add(point @ point == 1)
    pairs = itertools.combinations(points, 2)
    return _minimize(m, sum(1 / pyo.sqrt(sum((p - q) ** 2)) for p, q in pairs))


def steering(size: int) -> Any:
    """Steers a particle to a given height and speed in the least time."""
    m, t = _model(), np.linspace(0, 1, size // 5)
    x, y, vx, vy = _variables(m, [0 * t, 5 * t, 45 * t, 0 * t])
    u, (time,) = _variables(m, 0 * t, (-math.pi / 2, math.pi / 2)), _variables(m, [1], POSITIVE)

    def rates(k: int) -> Any:
        return vx[k], vy[k], 100 * pyo.cos(u[k]), 100 * pyo.sin(u[k])

    _trapezoid(m, t[1] * time, [x, y, vx, vy], rates)
    _equate(m, [x[0], y[0], vx[0], vy[0], y[-1], vx[-1], vy[-1]], [0, 0, 0, 0, 5, 45, 0])
    return _minimize(m, time)


def rocket(size: int) -> Any:
    """Goddard's rocket, whose best thrust has a singular arc."""
    m, t = _model(), np.linspace(0, 1, size // 4)
    h, v = _variables(m, 1 + 0 * t, (1, None)), _variables(m, t * (1 - t), POSITIVE)
    mass, thrust = _variables(m, 1 - 0.4 * t, (0.6, 1)), _variables(m, 1.75 + 0 * t, (0, 3.5))
    (step,) = _variables(m, [t[1]], POSITIVE)

    def rates(k: int) -> Any:
        drag = 310 * v[k] ** 2 * pyo.exp(-500 * (h[k] - 1))
        return v[k], (thrust[k] - drag) / mass[k] - 1 / h[k] ** 2, -2 * thrust[k]

    _trapezoid(m, step, [h, v, mass], rates)
    _equate(m, [h[0], v[0], mass[0], mass[-1]], [1, 0, 1, 0.6])
    return _minimize(m, -h[-1])


def robot(size: int) -> Any:
    """Turns a robot's arm in the least time, by bang-bang controls."""
    m, t, turn = _model(), np.linspace(0, 1, size // 9), 2 * math.pi / 3
    rho = _variables(m, 4.5 + 0 * t, (0, 5))
    theta = _variables(m, turn * t**2, (-math.pi, math.pi))
    phi = _variables(m, math.pi / 4 + 0 * t, (0, math.pi))
    speeds = _variables(m, [0 * t, 2 * turn * t, 0 * t])
    u, (time,) = _variables(m, np.zeros((3, t.size)), (-1, 1)), _variables(m, [1], POSITIVE)

    def rates(k: int) -> Any:
        inertia = ((5 - rho[k]) ** 3 + rho[k] ** 3) / 3
        swing = u[1, k] / (inertia * pyo.sin(phi[k]) ** 2)
        return *speeds[:, k], u[0, k] / 5, swing, u[2, k] / inertia

    states = np.array([rho, theta, phi, *speeds])
    _trapezoid(m, t[1] * time, list(states), rates)
    _equate(m, states[:, 0], [4.5, 0, math.pi / 4, 0, 0, 0])
    _equate(m, states[:, -1], [4.5, turn, math.pi / 4, 0, 0, 0])
    return _minimize(m, time)


def glider(size: int) -> Any:
    """The longest flight of a hang glider through a thermal."""
    m, t = _model(), np.linspace(0, 1, size // 5)
    x, vx = _variables(m, [13.23 * t, 13.23 + 0 * t], POSITIVE)
    y, vy = _variables(m, [1000 - 100 * t, -1.288 + 0 * t])
    lift, (time,) = _variables(m, 0.7 + 0 * t, (0, 1.4)), _variables(m, [1], POSITIVE)

    def rates(k: int) -> Any:
        r = (x[k] / 100 - 2.5) ** 2
        w = vy[k] - 2.5 * (1 - r) * pyo.exp(-r)
        push, drag = 0.0791 * pyo.sqrt(vx[k] ** 2 + w**2), 0.034 + 0.069662 * lift[k] ** 2
        forward, upward = -lift[k] * w - drag * vx[k], lift[k] * vx[k] - drag * w
        return vx[k], vy[k], push * forward, push * upward - 9.81

    _trapezoid(m, t[1] * time, [x, y, vx, vy], rates)
    _equate(m, [x[0], y[0], vx[0], vy[0]], [0, 1000, 13.23, -1.288])
    _equate(m, [y[-1], vx[-1], vy[-1]], [900, 13.23, -1.288])
    return _minimize(m, -x[-1])


def catalyst(size: int) -> Any:
    """The best mix of two catalysts along a tube. The control is singular in the middle."""
    m, t = _model(), np.linspace(0, 1, size // 3)
    (a, b), u = _variables(m, [1 + 0 * t, 0 * t]), _variables(m, 0 * t, (0, 1))

    def rates(k: int) -> Any:
        return u[k] * (10 * b[k] - a[k]), u[k] * (a[k] - 10 * b[k]) - (1 - u[k]) * b[k]

    _trapezoid(m, t[1], [a, b], rates)
    _equate(m, [a[0], b[0]], [1, 0])
    return _minimize(m, a[-1] + b[-1] - 1)


def _gauss_points(count: int) -> list[float]:
    return ((np.polynomial.legendre.leggauss(count)[0] + 1) / 2).tolist()


def _taylor(derivatives: Any, distance: float) -> Any:
    return sum(distance**k / math.factorial(k) * term for k, term in enumerate(derivatives))


def channel(size: int) -> Any:
    """Flow into a channel at a Reynolds number of 10: a square system of fourth order."""
    m, count = _model(), size // 8
    t, step = np.arange(count) / count, 1 / count
    low = _variables(m, np.transpose([t**2 * (3 - 2 * t), 6 * t * (1 - t), 6 - 12 * t, 0 * t - 12]))
    high = _variables(m, np.zeros((count, 4)))
    for i in range(count):
        terms = [*low[i], *(high[i] / step ** np.arange(4))]
        for share in _gauss_points(4):
            u = [_taylor(terms[order:], share * step) for order in range(5)]
            m.rows.add(u[4] == 10 * (u[1] * u[2] - u[0] * u[3]))
        ends = low[i + 1] if i + 1 < count else [1, 0]
        _equate(m, [_taylor(terms[order:], step) for order in range(len(ends))], ends)
    _equate(m, low[0, :2], [0, 0])
    return m


def _estimation(size: int, rates: Any, first: Any, times: Any, truth: Any, guess: float) -> Any:
    """Fits the parameters of ``rates`` by collocation at three Gauss points."""
    exact = solve_ivp(lambda _, y: rates(y, truth), (0, times[-1]), first, t_eval=times, rtol=1e-9)
    data = exact.y.T * np.random.default_rng(0).normal(1, 0.03, exact.y.T.shape)
    m, count = _model(), size // (7 * len(first))
    step = times[-1] / count
    nearest = np.minimum(np.searchsorted(times, step * np.arange(count)), len(times) - 1)
    parameters = _variables(m, np.full(len(truth), guess), POSITIVE)
    nodes, slopes = _variables(m, data[nearest]), _variables(m, np.zeros((count, 3, len(first))))

    def state(i: int, share: float) -> Any:
        return nodes[i] + step * _taylor([0, *slopes[i]], share)

    for i in range(count):
        for share in _gauss_points(3):
            y = _variables(m, data[nearest[i]])
            _equate(m, y, state(i, share))
            _equate(m, _taylor(slopes[i], share), rates(y, parameters))
        _equate(m, nodes[i], state(i - 1, 1) if i else first)
    elements = np.minimum(times // step, count - 1).astype(int)
    fitted = [state(i, time / step - i) for i, time in zip(elements, times, strict=True)]
    return _minimize(m, ((np.array(fitted) - data) ** 2).sum())


def gas_oil(size: int) -> Any:
    """The rates of catalytic cracking."""

    def rates(y: Any, p: Any) -> Any:
        return -(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]

    return _estimation(size, rates, [1, 0], np.linspace(0, 0.95, 21), [11.8, 8.3, 1.0], 0)


def methanol(size: int) -> Any:
    """The rates of methanol's conversion to hydrocarbons. Two of them are zero."""

    def rates(y: Any, p: Any) -> Any:
        share = p[0] * y[0] / ((p[1] + p[4]) * y[0] + y[1])
        return (
            share * y[1] - (2 * p[1] + p[2] + p[3]) * y[0],
            share * (p[1] * y[0] - y[1]) + p[2] * y[0],
            share * (y[1] + p[4] * y[0]) + p[3] * y[0],
        )

    return _estimation(
        size, rates, [1, 0, 0], np.linspace(0, 1.122, 17), [1.8, 2.2, 1.9, 1.8, 0], 1
    )


def pinene(size: int) -> Any:
    """The rates of alpha-pinene's isomerisation, which are about 1e-5."""

    def rates(y: Any, p: Any) -> Any:
        exchange = p[3] * y[2] - p[4] * y[4]
        middle = p[1] * y[0] - p[2] * y[2] - exchange
        return -(p[0] + p[1]) * y[0], p[0] * y[0], middle, p[2] * y[2], exchange

    truth = [5.9e-5, 3.0e-5, 2.0e-5, 2.7e-4, 4.0e-5]
    return _estimation(size, rates, [100, 0, 0, 0, 0], np.geomspace(1230, 36420, 8), truth, 0)


def _surface(starts: Any, lower: Any, upper: Any, widths: Any, density: Any) -> Any:
    """Minimises an integral over linear triangles, with the boundary held at its start.

    ``density`` takes a corner's row, its value, and the square of the gradient.
    """
    m, last = _model(), len(starts) - 1
    v, (dx, dy) = _variables(m, starts), np.divide(widths, last).tolist()
    for (i, j), variable in np.ndenumerate(v):
        variable.bounds = float(lower[i, j]), float(upper[i, j])
        variable.fixed = i in (0, last) or j in (0, last)
    total = 0
    for i, j in itertools.product(range(last), repeat=2):
        for row, column, way in ((i, j, 1), (i + 1, j + 1, -1)):
            here = v[row, column]
            along, across = v[row + way, column] - here, v[row, column + way] - here
            total += density(row / last, here, (along / dx) ** 2 + (across / dy) ** 2)
    return _minimize(m, dx * dy / 2 * total)


def _grid(size: int) -> Any:
    return np.meshgrid(*[np.linspace(0, 1, math.isqrt(size) + 2)] * 2, indexing="ij")


def torsion(size: int) -> Any:
    """The stress potential of a twisted elastic-plastic bar: a QP with bounds."""
    x, y = _grid(size)
    edge = np.min([x, y, 1 - x, 1 - y], axis=0)
    return _surface(edge, -edge, edge, (1, 1), lambda _, v, square: square / 2 - 5 * v)


def bearing(size: int) -> Any:
    """The pressure in a journal bearing: a QP with bounds."""

    def density(share: float, v: Any, square: Any) -> Any:
        angle = 2 * math.pi * share
        return (1 + 0.1 * math.cos(angle)) ** 3 * square / 2 - 0.1 * math.sin(angle) * v

    x, y = _grid(size)
    starts = np.maximum(np.sin(2 * math.pi * x), 0) * (y % 1 > 0)
    return _surface(starts, 0 * x, np.inf + x, (2 * math.pi, 20), density)


def minimal_surface(size: int) -> Any:
    """The least surface over a square obstacle."""
    x, y = _grid(size)
    obstacle = 1.0 * (np.maximum(abs(x - 0.5), abs(y - 0.5)) <= 0.25)
    starts = 1 - (2 * x - 1) ** 2
    return _surface(starts, obstacle, np.inf + x, (1, 1), lambda _, v, square: pyo.sqrt(1 + square))


SCALABLE = [
    bearing,
    camshape,
    catalyst,
    chain,
    channel,
    gas_oil,
    glider,
    methanol,
    minimal_surface,
    pinene,
    robot,
    rocket,
    steering,
    torsion,
]
SIZES = [(build, size) for size in (1000, 10000) for build in SCALABLE]
SIZES += [(electrons, 150), (electrons, 300), (polygon, 50), (polygon, 100)]
