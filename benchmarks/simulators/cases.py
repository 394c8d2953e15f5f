"""Each case is in its simulator's own units, and has a cheap model.

The first output is minimised and the others must be at most 0; but the outputs of a fit are its
residuals.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from pyomo_tunable import EvaluationError, ExternalProgram

Simulator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Case:
    """``limits`` are typical sizes of the constraints, for the peers and for judging answers."""

    value: Simulator
    cheap: Simulator
    start: list[float]
    lower: list[float]
    upper: list[float]
    limits: tuple[float, ...] = ()
    is_fit: bool = False


def heat_pump(x: np.ndarray, ideal_gas: bool = False) -> np.ndarray:
    """CoolProp: the yearly cost of three compressor stages with flash tanks, for 50 kW of heat."""
    from CoolProp.CoolProp import PropsSI

    def state(wanted: str, pressure: float, name: str, given: float) -> float:
        try:
            return float(PropsSI(wanted, "P", pressure, name, given, "R134a"))
        except ValueError as error:
            raise EvaluationError(str(error)) from error

    def liquid(pressure: float) -> float:
        return state("H", pressure, "Q", 0)

    def compressed(low: float, high: float) -> float:
        entropy, enthalpy = state("S", low, "Q", 1), state("H", low, "Q", 1)
        efficiency = 0.85 - 0.03 * high / low
        if ideal_gas:
            rise = 81.5 * state("T", low, "Q", 1) * 9 * ((high / low) ** (1 / 9) - 1)
            return enthalpy + rise / efficiency
        return enthalpy + (state("H", high, "S", entropy) - enthalpy) / efficiency

    flow, power = 50e3 / (compressed(x[2], x[3]) - liquid(x[3])), 0.0
    for stage in (2, 1, 0):
        low, high = x[stage], x[stage + 1]
        vapour = state("H", low, "Q", 1)
        power += flow * (compressed(low, high) - vapour)
        if stage:
            flow *= (vapour - liquid(high)) / (compressed(x[stage - 1], low) - liquid(low))
    gaps = np.array([278 - state("T", x[0], "Q", 1), state("T", x[3], "Q", 0) - 328])
    area = np.array([50e3 - power, 50e3]) @ (1 / gaps) / 800
    return np.array([0.6 * power + 90 * area, area - 18])


def reformer(x: np.ndarray, at_equilibrium: bool = False) -> np.ndarray:
    """Cantera: hydrogen from methane and oxygen in a plug-flow reactor, leaving little methane."""
    import cantera

    gas = _gas()
    gas.TPX = x[0], x[1], {"CH4": 1, "O2": x[2], "H2O": x[3]}
    fuel = gas["CH4"].Y[0] / 16.04
    reactor = cantera.IdealGasConstPressureReactor(gas, energy="off", clone=False)
    network = cantera.ReactorNet([reactor])
    try:
        gas.equilibrate("TP") if at_equilibrium else network.advance(x[4])
    except cantera.CanteraError as error:
        raise EvaluationError("The integration failed.") from error
    hydrogen, slip = gas["H2"].Y[0] / 2.016 / fuel, gas["CH4"].Y[0] / 16.04 / fuel
    heating = 2e-7 * (x[0] - 300) ** 2 * (1 + 0.5 * x[3] + x[2]) + 5e-8 * x[1]
    volume = 2e2 * x[4] * x[0] / x[1] * (1 + x[2] + x[3])
    return np.array([heating + 0.05 * volume - hydrogen, slip - 0.02])


@cache
def _gas() -> Any:
    import cantera

    return cantera.Solution("gri30.yaml")


def cantilever(x: np.ndarray, cells: int = 40) -> np.ndarray:
    """scikit-fem: the mass of a steel cantilever with six heights, whose tip may sink 2 mm."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    unit = skfem.MeshQuad.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(-0.5, 0.5, 3))
    heights = np.interp(unit.p[0], np.linspace(0, 1, x.size), x)
    mesh = skfem.MeshQuad(np.array([unit.p[0], unit.p[1] * heights]), unit.t)
    element = skfem.ElementQuad2() if cells > 10 else skfem.ElementQuadS2()
    basis = skfem.Basis(mesh, skfem.ElementVector(element))
    stiffness = 0.02 * linear_elasticity(*lame_parameters(2.1e11, 0.3)).assemble(basis)
    tip, load = basis.get_dofs(lambda p: p[0] > 0.9999).all("u^2"), np.zeros(basis.N)
    load[tip] = 2e3 / tip.size
    fixed = basis.get_dofs(lambda p: p[0] < 1e-9)
    sink = skfem.solve(*skfem.condense(stiffness, load, D=fixed))[tip].mean()
    return np.array([7850 * 0.02 * np.trapezoid(x, dx=1 / (x.size - 1)), sink - 2e-3])


AMPLIFIER = """* a common-emitter stage
vcc vcc 0 12
vin in 0 ac 1
cin in b 1u
r1 vcc b {0!r}
r2 b 0 {1!r}
rc vcc c {2!r}
re e 0 {3!r}
cl c 0 200p
q1 c b e npn
.model npn npn(bf=150 is=1e-14 vaf=80 cjc=4p cje=8p tf=0.3n)
.control
op
print -i(vcc)*12 v(c)-v(b)
ac lin 1 400k 400k
print mag(v(c)) mag(1/i(vin))
quit
.endc
.end
"""


def amplifier(x: np.ndarray) -> np.ndarray:
    """ngspice, printing seven digits: the least power for a gain, a swing and an impedance."""

    def write(x: np.ndarray, folder: Path) -> None:
        (folder / "stage.cir").write_text(AMPLIFIER.format(*x.tolist()))

    def read(folder: Path) -> list[float]:
        return [float(n) for n in re.findall(r"= (\S+e[-+]\d+)", (folder / "stdout").read_text())]

    power, swing, gain, impedance = ExternalProgram(["ngspice", "stage.cir"], write, read)(x)
    return np.array([power, 12 - gain, 3 - swing, 3e3 - impedance])


def amplifier_by_hand(x: np.ndarray) -> np.ndarray:
    """The textbook's formulas."""
    source, bias = x[0] * x[1] / (x[0] + x[1]), 12 * x[1] / (x[0] + x[1])
    current = np.logaddexp(0, (bias - 0.63) / 0.05) * 0.05 / (x[3] + source / 150)
    emitter = x[3] + 0.026 / current
    gain = x[2] / emitter / np.hypot(1, 2.5e6 * 2e-10 * x[2])
    impedance = 1 / abs(1 / source + 1 / (150 * emitter) + 2.5e6j * 3e-12 * (1 + gain))
    swing = 12 - current * x[2] - current * x[3] - 0.63
    return np.array([12 * (current + 12 / (x[0] + x[1])), 12 - gain, 3 - swing, 3e3 - impedance])


def fermenter(x: np.ndarray, tolerance: float = 1e-6) -> np.ndarray:
    """solve_ivp: the product of a fed batch with six feed rates in m3/s, in a tank of 10 litres."""

    def rates(t: float, y: np.ndarray) -> list[float]:
        cells, sugar, _, volume = y
        feed = np.interp(t, np.linspace(0, 1.5e5, x.size), x)
        growth = 6e-5 * sugar / (0.5 + sugar + sugar**2 / 20)
        making = 2e-5 * sugar / (0.1 + sugar + sugar**2 / 3)
        used = (growth / 0.5 + making / 0.9) * cells
        dilution = feed / volume
        return [
            (growth - dilution) * cells,
            dilution * (100 - sugar) - used,
            making * cells * volume,
            feed,
        ]

    end = solve_ivp(
        rates, (0, 1.5e5), [1, 2, 0, 5e-3], "LSODA", rtol=tolerance, atol=tolerance * 1e-3
    ).y[:, -1]
    return np.array([-end[2], end[3] - 1e-2])


def _pinene(rates: np.ndarray, tolerance: float) -> np.ndarray:
    def change(t: float, y: np.ndarray) -> list[float]:
        a, b, c, d, e = rates
        return [
            -(a + b) * y[0],
            a * y[0],
            b * y[0] - (c + d) * y[2] + e * y[4],
            c * y[2],
            d * y[2] - e * y[4],
        ]

    times = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    found = solve_ivp(
        change, (0, 36420), [100, 0, 0, 0, 0], t_eval=times, rtol=tolerance, atol=tolerance
    )
    return found.y.ravel()


def kinetics(x: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
    """solve_ivp: five rate constants of alpha-pinene's isomerisation, from 40 made-up readings."""
    readings = _pinene(np.array([5.93e-5, 2.96e-5, 2.05e-5, 2.75e-4, 4.0e-5]), 1e-10)
    return _pinene(x, tolerance) - readings - np.random.default_rng(0).normal(0, 0.7, readings.size)


def vapour_pressure(x: np.ndarray, digits: int = 15) -> np.ndarray:
    """CoolProp: an extended Antoine equation for ethanol, in pascals and kelvins."""
    from CoolProp.CoolProp import PropsSI

    kelvins = np.linspace(280, 480, 30)
    known = np.round(np.log(PropsSI("P", "T", kelvins, "Q", 0, "Ethanol")), digits)
    return x[0] - x[1] / (kelvins + x[2]) + x[3] * kelvins**2 - known


CASES = {
    "heat pump": Case(
        heat_pump,
        partial(heat_pump, ideal_gas=True),
        [2e5, 4e5, 9e5, 2.2e6],
        [1e5, 3.5e5, 8e5, 1.55e6],
        [3.3e5, 7.5e5, 1.45e6, 3e6],
        (18,),
    ),
    "reformer": Case(
        reformer,
        partial(reformer, at_equilibrium=True),
        [1900, 5e5, 0.5, 1, 0.5],
        [1500, 1e5, 0.2, 0, 0.01],
        [2400, 4e6, 1, 3, 5],
        (0.02,),
    ),
    "cantilever": Case(
        cantilever, partial(cantilever, cells=5), [0.1] * 6, [0.01] * 6, [0.3] * 6, (2e-3,)
    ),
    "amplifier": Case(
        amplifier,
        amplifier_by_hand,
        [1e5, 1.5e4, 3e3, 300],
        [2e4, 2e3, 500, 10],
        [1e6, 2e5, 2e4, 2e3],
        (12, 3, 3e3),
    ),
    "fermenter": Case(
        fermenter, partial(fermenter, tolerance=1e-3), [1e-8] * 6, [0] * 6, [2e-7] * 6, (1e-2,)
    ),
    "kinetics": Case(
        kinetics, partial(kinetics, tolerance=1e-3), [1e-4] * 5, [0] * 5, [1e-3] * 5, is_fit=True
    ),
    "vapour pressure": Case(
        vapour_pressure,
        partial(vapour_pressure, digits=1),
        [20, 3000, -20, 0],
        [10, 1000, -100, -1e-5],
        [30, 6000, 50, 1e-5],
        is_fit=True,
    ),
}
