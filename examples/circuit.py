"""Size a transistor amplifier with ngspice, which reads a netlist and prints seven digits.

The stage must have a gain of 26 dB up to 2 MHz into its load, and draw as little power as it can.
"""

import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from pyomo_tunable import ExternalProgram, TunableBlock

NETLIST = """common-emitter stage
Vcc supply 0 12
Vin source 0 dc 0 ac 1
Rs source input 600
Cin input base 10u
Rtop supply base 100k
Rbottom base 0 {:.15g}
Rc supply collector {:.15g}
Re emitter 0 {:.15g}
Cload collector 0 4p
Q1 collector base emitter small
.model small npn(is=7f bf=200 vaf=75 rb=20 cje=4p cjc=1p tf=0.3n)
.options reltol=1e-9
.control
op
let power = -12 * i(Vcc)
let headroom = v(collector) - v(base)
print power headroom
ac lin 1 2meg 2meg
let gain = db(v(collector))
print gain
quit
.endc
.end
"""
OUTPUTS = ["power", "headroom", "gain"]


def write(resistances: NDArray[np.float64], folder: Path) -> None:
    (folder / "stage.cir").write_text(NETLIST.format(*resistances))


def read(folder: Path) -> dict[str, float]:
    printed = dict(re.findall(r"^(\w+) = (\S+)", (folder / "stdout").read_text(), re.MULTILINE))
    return {name: float(printed[name]) for name in OUTPUTS}


def amplifier_model() -> pyo.ConcreteModel:
    """In ohms, watts, volts and decibels."""
    m = pyo.ConcreteModel()
    m.bias = pyo.Var(bounds=(5e3, 20e3), initialize=8e3)
    m.collector = pyo.Var(bounds=(1e3, 20e3), initialize=3e3)
    m.emitter = pyo.Var(bounds=(50, 500), initialize=120)
    ngspice = ExternalProgram(["ngspice", "-b", "stage.cir"], write, read, timeout=60)
    m.stage = TunableBlock([m.bias, m.collector, m.emitter], OUTPUTS, value=ngspice)
    m.power = pyo.Objective(expr=m.stage.outputs["power"])
    m.gain = pyo.Constraint(expr=m.stage.outputs["gain"] >= 26)
    m.headroom = pyo.Constraint(expr=m.stage.outputs["headroom"] >= 3)
    return m


if __name__ == "__main__":
    model = amplifier_model()
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model, tee=True))
    for resistor in model.stage.inputs.values():
        print(f"{resistor.name}: {resistor.value:.0f} ohm")
