"""IDAES's unit models, with the pure-Python property packages and inputs of its own tests."""

import importlib
import inspect
import warnings
from typing import Any

UNIT, SOLID = "models.unit_models", "models.unit_models.solid_liquid"
COLUMN = "models_extra.column_models"
# Each unit's package, and the module, class and fixture of the test that builds it.
UNITS = {
    "cstr": (UNIT, "cstr", "TestSaponification", "sapon"),
    "equilibrium_reactor": (UNIT, "equilibrium_reactor", "TestSaponification", "sapon"),
    "stoichiometric_reactor": (UNIT, "rstoic", "TestSaponification", "sapon"),
    "gibbs_reactor": (UNIT, "gibbs", "TestMethane", "methane"),
    "pfr": (UNIT, "pfr", "TestSaponification", "sapon"),
    "pipe": (UNIT, "pipe", "TestSaponification", "sapon"),
    "feed_flash": (UNIT, "feed_flash", "TestBTXIdeal", "btx"),
    "flash": (UNIT, "flash", "TestBTXIdeal", "btx"),
    "flash_modular": (UNIT, "flash", "TestBTIdealModular", "bt_modular"),
    "heater": (UNIT, "heater", "TestBTX", "btx"),
    "exchanger": (UNIT, "heat_exchanger", "TestBTX_cocurrent", "btx"),
    "exchanger_crossflow": (UNIT, "heat_exchanger", "TestSaponification_crossflow", "sapon"),
    "exchanger_1d": (UNIT, "heat_exchanger_1D", "TestBTX_countercurrent", "btx"),
    "exchanger_lumped": (UNIT, "heat_exchanger_lc", "TestHXRegression", "sapon"),
    "exchanger_ntu": (UNIT, "hx_ntu", "TestHXNTU", "model"),
    "shell_and_tube": (UNIT, "shell_and_tube_1D", "TestBTX_cocurrent", "btx"),
    "mixer": (UNIT, "mixer", "TestBTX", "btx"),
    "separator": (UNIT, "separator", "TestBTXIdeal", "btx"),
    "pressure_changer": (UNIT, "pressure_changer", "TestBTX_isothermal", "btx"),
    "pump": (UNIT, "pressure_changer", "TestSaponification", "sapon"),
    "contactor": (UNIT, "mscontactor", "TestMSContactorInitializerNoHoldup", "model"),
    "solid_separator": (SOLID, "sl_separator", "TestSLSeparatorBasic", "model"),
    "thickener": (SOLID, "thickener", "TestThickener0DBasic", "model"),
    "tray": (COLUMN, "feed_tray", "TestBTXIdeal", "btx_ftpz"),
    "condenser": (COLUMN, "partial_condenser", "TestBTXIdeal", "btx_ftpz"),
    "reboiler": (COLUMN, "reboiler", "TestBTXIdeal", "btx_ftpz"),
    "tray_column": (COLUMN, "tray_column", "TestBTXIdealFTPz", "btx_ftpz"),
    "plate_exchanger": (COLUMN, "plate_heat_exchanger", "TestPHE", "phe"),
    "absorber": (COLUMN, "solvent_column", "TestAbsorberColumn", "model"),
    "solvent_condenser": (COLUMN, "solvent_condenser", "TestStripperVaporFlow", "model"),
}
# These have no ``initialize()``.
ONLY_COLD = ("contactor", "solid_separator", "thickener")


def unit(name: str) -> Any:
    """A flowsheet with the one unit ``fs.unit``, fully specified and not initialised."""
    package, module, test, fixture = UNITS[name]
    with warnings.catch_warnings(action="ignore"):  # of marks that only IDAES registers
        tests = getattr(importlib.import_module(f"idaes.{package}.tests.test_{module}"), test)
    return inspect.unwrap(vars(tests)[fixture])(tests())


def initialized(name: str) -> Any:
    """The same after the unit's own sequence of solves."""
    m = unit(name)
    m.fs.unit.initialize()
    return m


def demonstration(initialize: bool) -> Any:
    """IDAES's demonstration flowsheet: a mixer, a heater and a flash."""
    from idaes.models.flowsheets import demo_flowsheet

    m = demo_flowsheet.build_flowsheet()
    demo_flowsheet.set_scaling(m)
    demo_flowsheet.set_dof(m)
    if initialize:
        demo_flowsheet.initialize_flowsheet(m)
    return m
