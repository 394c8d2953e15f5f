"""An IDAES flowsheet whose reactor is a simulation, with a cheap model beside it.

Ethyl acetate and caustic soda are mixed, heated, and sent through a tubular reactor. The mixer and
the heater are IDAES's. The reactor is an integrator, and three stirred tanks are its cheap model.
"""

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.solvers import get_solver
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import Heater, Mixer, MomentumMixingType
from numpy.typing import NDArray
from pyomo.network import Arc
from scipy.integrate import solve_ivp

from pyomo_tunable import LowFidelity, TunableBlock

Array = NDArray[np.float64]
WARMING = 49_000 / 4.18e6  # K for each mol/m3 that reacts
TANKS = 3


def rate_constant(temperature: float) -> float:
    return 3.132e6 * np.exp(-43_000 / (8.314 * temperature))


def tube(x: Array) -> dict[str, float]:
    """Adiabatic plug flow."""
    volume, flow, temperature, soda, ester = x

    def rate(time: float, made: Array) -> Array:
        return rate_constant(temperature + WARMING * made[0]) * (soda - made) * (ester - made)

    made = solve_ivp(rate, (0, volume / flow), [0.0], "LSODA", rtol=1e-11, atol=1e-11).y[0, -1]
    return {"ester": ester - made, "temperature": temperature + WARMING * made}


def tanks(x: Array) -> dict[str, float]:
    """Stirred tanks in series, all at the inlet's temperature."""
    volume, flow, temperature, soda, ester = x
    damkoehler, left = rate_constant(temperature) * volume / flow / TANKS, ester
    for _ in range(TANKS):
        linear = 1 + damkoehler * (soda - ester)
        left = 2 * left / (linear + np.sqrt(linear**2 + 4 * damkoehler * left))
    return {"ester": left, "temperature": temperature + WARMING * (ester - left)}


def upstream() -> pyo.ConcreteModel:
    """The mixer and the heater, initialised in IDAES's way."""
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.liquid = SaponificationParameterBlock()
    fs.mixer = Mixer(
        property_package=fs.liquid,
        inlet_list=["soda", "ester"],
        momentum_mixing_type=MomentumMixingType.none,
    )
    fs.heater = Heater(property_package=fs.liquid)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    for feed, solute in ((fs.mixer.soda, "NaOH"), (fs.mixer.ester, "EthylAcetate")):
        feed.conc_mol_comp.fix(0)
        feed.conc_mol_comp[0, "H2O"].fix(55_388)
        feed.conc_mol_comp[0, solute].fix(200)
        feed.flow_vol.fix(1e-3)
        feed.temperature.fix(300)
        feed.pressure.fix(101_325)
    fs.mixer.outlet.pressure.fix(101_325)
    fs.heater.heat_duty.fix(50e3)
    fs.mixer.initialize(solver="tunable_sqp")
    propagate_state(fs.mixed)
    fs.heater.initialize(solver="tunable_sqp")
    return m


def design_model() -> pyo.ConcreteModel:
    """The cheapest soda, heat and reactor that convert 98% of the ester."""
    m = upstream()
    fs, feed = m.fs, m.fs.heater.control_volume.properties_out[0]
    soda, duty = fs.mixer.soda.flow_vol[0], fs.heater.heat_duty[0]
    soda.unfix()
    duty.unfix()
    soda.bounds, duty.bounds = (1e-3, 3e-3), (0, None)
    fs.volume = pyo.Var(bounds=(1e-4, 0.1), initialize=2e-3)
    stream = [feed.flow_vol, feed.temperature]
    stream += [feed.conc_mol_comp[name] for name in ("NaOH", "EthylAcetate")]
    fs.reactor = TunableBlock(
        inputs=[fs.volume, *stream],
        outputs=["ester", "temperature"],
        value=tube,
        surrogate=LowFidelity(tanks),
    )
    outlet = fs.reactor.outputs
    fs.converted = pyo.Constraint(expr=outlet["ester"] <= 0.02 * feed.conc_mol_comp["EthylAcetate"])
    fs.cool = pyo.Constraint(expr=outlet["temperature"] <= 320)
    fs.cost = pyo.Objective(expr=4e3 * soda + 1e-5 * duty + 150 * fs.volume**0.6)
    return m


if __name__ == "__main__":
    model = design_model()
    pyo.assert_optimal_termination(get_solver("tunable_sqp").solve(model, tee=True))
    model.fs.heater.report()
    print(f"Reactor: {1000 * model.fs.volume.value:.2f} litres")
