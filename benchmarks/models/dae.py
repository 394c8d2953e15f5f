"""The problems of Pyomo's ``examples/dae``, which its wheel does not ship, from their equations.

Measurements are simulated. As in the examples, most variables have no starting value.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

POSITIVE = (0, None)
# The length of each batch of the regression, its true rate constants, and its earlier samples.
BATCHES: Mapping[int, Any] = {
    9000: ([3e-4, 0, 4e-4, 1e-3, 3e-4, 0], [0, 250, 600, 1200, 1400, 1650, 1950, 2600, 3000]),
    760: ([2e-3, 0, 5e-3, 0, 2.5e-3, 1e-4], [0, *range(130, 281, 30), *range(340, 701, 60)]),
}


def _over(end: float, nodes: Any = ()) -> Any:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), initialize=list(nodes))
    return m


def _evolve(m: Any, state: Any, rate: Callable[[float], Any], first: Any) -> None:
    """Makes ``state`` start from ``first`` and change at ``rate``."""
    slope = DerivativeVar(state, wrt=m.t)
    m.add_component(f"{state.local_name}_slope", slope)
    equation = pyo.Constraint(
        m.t, rule=lambda _, t: slope[t] == rate(t) if t else state[t] == first
    )
    m.add_component(f"{state.local_name}_equation", equation)


def _differences(m: Any, elements: int, **options: Any) -> Any:
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=elements, **options)
    return m


def collocation(m: Any, elements: int, points: int, control: Any = None, **options: Any) -> Any:
    """Discretises by Radau's points, with ``control`` constant on each element."""
    radau = pyo.TransformationFactory("dae.collocation")
    radau.apply_to(m, nfe=elements, ncp=points, **options)
    if control is not None:
        radau.reduce_collocation_points(m, var=control, ncp=1, contset=m.t)
    return m


def car(elements: int = 15) -> Any:
    """Drives 100 m from rest to rest in the least time, which is 16.5562 on 15 elements."""
    m = _over(1)
    m.duration, m.clock = pyo.Var(), pyo.Var(m.t)
    m.place, m.speed = pyo.Var(m.t, bounds=(0, 150)), pyo.Var(m.t, bounds=POSITIVE)
    m.push = pyo.Var(m.t, bounds=(-3, 1), initialize=0)
    _evolve(m, m.place, lambda t: m.duration * m.speed[t], 0)
    _evolve(m, m.speed, lambda t: m.duration * (m.push[t] - 1e-3 * m.speed[t] ** 2), 0)
    _evolve(m, m.clock, lambda t: m.duration, 0)
    m.arrives, m.stops = (
        pyo.Constraint(expr=m.place[1] == 100),
        pyo.Constraint(expr=m.speed[1] == 0),
    )
    m.cost = pyo.Objective(expr=m.duration)
    return _differences(m, elements)


def optimal_control() -> Any:
    """A linear-quadratic regulator, whose bounded states start on their bounds."""
    m = _over(1)
    m.x, m.spent = pyo.Var(m.t, bounds=(0, 1)), pyo.Var(m.t, bounds=(0, 1))
    m.u = pyo.Var(m.t, initialize=0)
    _evolve(m, m.x, lambda t: m.u[t], 1)
    _evolve(m, m.spent, lambda t: m.x[t] ** 2 + m.u[t] ** 2, 0)
    m.cost = pyo.Objective(expr=m.spent[1])
    return collocation(m, 20, 3, m.u)


def path_constraint() -> Any:
    """Jacobson and Lele's problem, with a parabola that the speed must stay under."""
    m = _over(1)
    m.x, m.v, m.spent, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    _evolve(m, m.x, lambda t: m.v[t], 0)
    _evolve(m, m.v, lambda t: m.u[t] - m.v[t], -1)
    _evolve(m, m.spent, lambda t: m.x[t] ** 2 + m.v[t] ** 2 + m.u[t] ** 2 / 200, 0)
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 8 * (t - 0.5) ** 2 - 0.5)
    m.cost = pyo.Objective(expr=m.spent[1])
    return collocation(m, 7, 6, m.u)


def parameter_estimation() -> Any:
    """The initial state of a damped oscillator, from four positions."""
    times = (1, 2, 3, 5)
    m = _over(6, times)
    m.x, m.v, m.first = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(range(2), bounds=(-1.5, 1.5))
    _evolve(m, m.x, lambda t: m.v[t], m.first[0])
    _evolve(m, m.v, lambda t: 1 - 2 * m.v[t] - m.x[t], m.first[1])
    misses = (m.x[t] - round(1 - (1 + t) * math.exp(-t), 3) for t in times)
    m.cost = pyo.Objective(expr=sum(miss**2 for miss in misses))
    return collocation(m, 8, 5)


def heat_equation() -> Any:
    """A square linear system: conduction along a rod."""
    m = _over(2)
    m.x = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.x, m.t)
    m.ux, m.uxx, m.ut = (DerivativeVar(m.u, wrt=by) for by in (m.x, (m.x, m.x), m.t))

    def equation(m: Any, x: float, t: float) -> Any:
        if x in (0, 1):
            return m.ux[x, t] == -math.pi * math.exp(-t) if x else m.u[x, t] == 0
        return math.pi**2 * m.ut[x, t] == m.uxx[x, t] if t else m.u[x, t] == math.sin(math.pi * x)

    m.equation = pyo.Constraint(m.x, m.t, rule=equation)
    return collocation(_differences(m, 25, wrt=m.x), 20, 3, wrt=m.t)


def distillation() -> Any:
    """Moves a binary column of 32 trays from a reflux ratio of 3 to a purity of 0.8958."""
    trays = range(32)

    def rates(x: Any, y: Any, reflux: Any) -> Any:
        top, vapour = 0.2 * reflux, 0.2 * reflux + 0.2
        down = [top + 0.4 * (n >= 16) for n in trays]
        inner = [
            down[n - 1] * x[n - 1] - down[n] * x[n] + vapour * (y[n + 1] - y[n]) + 0.2 * (n == 16)
            for n in trays[1:-1]
        ]
        reboiler = down[30] * x[30] - 0.2 * x[31] - vapour * y[31]
        return [2 * vapour * (y[1] - x[0]), *(4 * net for net in inner), reboiler]

    def volatile(x: Any) -> Any:
        return 1.6 * x / (1 + 0.6 * x)

    steady = solve_ivp(lambda _, x: rates(x, volatile(x), 3), (0, 2e3), [0.5] * 32, "BDF").y[:, -1]
    m = _over(50)
    m.x, m.y = pyo.Var(m.t, trays, initialize=lambda m, t, n: steady[n]), pyo.Var(m.t, trays)
    m.slope, m.reflux = DerivativeVar(m.x, wrt=m.t), pyo.Var(m.t, initialize=3, bounds=(1, 5))
    _differences(m, 50)
    m.rows = pyo.ConstraintList()
    for t in m.t:
        x, y = list(m.x[t, :]), list(m.y[t, :])
        for n, rate in enumerate(rates(x, y, m.reflux[t])):
            m.rows.add(y[n] == volatile(x[n]))
            m.rows.add(m.slope[t, n] == rate if t else x[n] == steady[n])
    misses = (1e3 * (m.y[t, 0] - 0.895814) ** 2 + (m.reflux[t] - 2) ** 2 for t in m.t if t)
    m.cost = pyo.Objective(expr=sum(misses))
    return m


def _mass_action(reactions: Any, k: Any, c: Any) -> list[Any]:
    return [k[r] * math.prod(c[name] for name in used) for r, (used, _) in enumerate(reactions)]


def _production(reactions: Any, rates: Any, name: str) -> Any:
    counts = (made.count(name) - used.count(name) for used, made in reactions)
    return sum(count * rate for count, rate in zip(counts, rates, strict=True) if count)


def _batch(m: Any, species: list[str], reactions: Any) -> Any:
    """Adds reactions between species, which are letters, with unknown rate constants ``k``."""
    m.c, m.k = (
        pyo.Var(m.t, species, bounds=POSITIVE),
        pyo.Var(range(len(reactions)), bounds=POSITIVE),
    )
    m.slope, m.rate = DerivativeVar(m.c, wrt=m.t), pyo.Var(m.t, m.k.index_set())

    @m.Constraint(m.t, m.k.index_set())
    def kinetics(m: Any, t: float, r: int) -> Any:
        return m.rate[t, r] == _mass_action(reactions, m.k, {s: m.c[t, s] for s in species})[r]

    @m.Constraint(m.t, species)
    def balance(m: Any, t: float, name: str) -> Any:
        return m.slope[t, name] == _production(reactions, [m.rate[t, r] for r in m.k], name)

    return m


def kinetics(free_temperature: bool = False) -> Any:
    """2 A -> B -> C for an hour at 330 K, or at the temperature that leaves the most B."""
    m = _batch(_over(3600), list("ABC"), [("AA", "B"), ("B", "C")])
    m.temperature = pyo.Var(bounds=POSITIVE, initialize=330)
    for name in "ABC":
        m.c[0, name].fix(float(name == "A"))
    m.arrhenius = pyo.ConstraintList()
    for r, (factor, energy) in enumerate([(1.32e19, 1.4e5), (1.09e13, 1e5)]):
        constant = factor * pyo.exp(-energy / (8.314 * m.temperature))
        if free_temperature:
            m.arrhenius.add(m.k[r] == constant)
        else:
            m.k[r].fix(pyo.value(constant))
    if free_temperature:
        m.product = pyo.Objective(expr=m.c[3600, "B"], sense=pyo.maximize)
    return _differences(m, 100)


def best_temperature() -> Any:
    return kinetics(free_temperature=True)


def regression(elements: int = 100) -> Any:
    """Fits three reversible steps of transesterification to two batches, of unknown charge.

    The species are methanol, the tri-, di- and monoglyceride, the ester and glycerol.
    """
    species, steps = list("ATDMEG"), [("TA", "DE"), ("DA", "ME"), ("MA", "GE")]
    reactions = [way for step in steps for way in (step, step[::-1])]
    m, noise = pyo.ConcreteModel(), np.random.default_rng(0)
    for end, (truth, earlier) in BATCHES.items():

        def change(_: float, c: Any, truth: Any = truth) -> Any:
            rates = _mass_action(reactions, truth, dict(zip(species, c, strict=True)))
            return [_production(reactions, rates, name) for name in species]

        times = [*earlier, end]
        data = solve_ivp(change, (0, end), [2.83, 0.068, 0, 0, 0, 0], t_eval=times, rtol=1e-8).y
        data = np.maximum(data + noise.normal(0, 0.05, data.shape) * np.ptp(data, 1)[:, None], 0)
        batch = _batch(_over(end, times), species, reactions)
        m.add_component(f"batch{end}", batch)
        batch.k.set_values(dict(enumerate([7.58e-7, 0, 2.2e-7, 0, 2.15e-7, 0])))
        misses = (
            (batch.c[t, name] - measured) / row.max()
            for name, row in zip(species, data, strict=True)
            for t, measured in zip(times, row, strict=True)
        )
        batch.error = pyo.Var(bounds=POSITIVE)
        batch.fit = pyo.Constraint(expr=batch.error == sum(miss**2 for miss in misses))
    m.cost = pyo.Objective(expr=sum(m.component(f"batch{end}").error for end in BATCHES))
    return collocation(m, elements, 3)


MODELS: list[Callable[[], Any]] = [
    car,
    optimal_control,
    path_constraint,
    parameter_estimation,
    heat_equation,
    distillation,
    kinetics,
    best_temperature,
    regression,
]
