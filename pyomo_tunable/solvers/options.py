"""Pyomo's configuration of the solvers, generated from the declaration in ``Settings``."""

import dataclasses
import difflib
import math
import re
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue, Path
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_tunable.settings import Settings

OPTIONS = {option.name: option for option in dataclasses.fields(Settings)}
ALIASES = {"timelimit": "time_limit", "max_wall_time": "time_limit"}
# Wrappers pass these options of IPOPT to any solver. They concern its barrier, its linear algebra
# and its printing, so tunable_sqp has no use for them.
IPOPT_ONLY = re.compile(
    r"(OF_)?((ma\d\d|mumps|pardiso|pardisomkl|spral|wsmp|mu|warm_start|acceptable)_\w+"
    r"|(slack_)?bound_(push|frac)|bound_relax_factor|bound_mult_init_(val|method)"
    r"|honor_original_bounds|linear_(solver|system_scaling|scaling_on_demand)|hsllib"
    r"|nlp_scaling_(method|max_gradient|min_value)"
    r"|print_(level|user_options|timing_statistics|frequency_iter|info_string)|sb)"
)
# These belong to IPOPT's executable, so neither solver has a use for them.
AMPL_ONLY = ("halt_on_ampl_error", "wantsol")


class Config(SolverConfig):
    """The options of every Pyomo solver, and those of ``Settings``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.declare("logfile", ConfigValue(None, Path(), "File that receives the log."))
        seconds = OPTIONS["time_limit"].metadata["convert"]
        self.declare("max_cpu_time", ConfigValue(None, seconds, "IPOPT's name for a time_limit."))
        self.declare(
            "writer_config", ConfigDict("Without effect: no file is written.", implicit=True)
        )
        for name, option in OPTIONS.items():
            if name not in self:
                convert, description = option.metadata["convert"], option.metadata["description"]
                self.declare(name, ConfigValue(option.default, convert, description))


def configured(base: Config, keywords: Mapping[str, Any]) -> Config:
    """A copy of ``base`` with the keywords applied.

    An option may be a keyword, or an entry of ``options`` or ``solver_options``. The copy has it as
    an attribute, and its ``solver_options`` keep only the names that are not declared.
    """
    config, given = base(preserve_implicit=True), dict(keywords)
    stored = config.solver_options.value()
    config.solver_options.reset()
    layers = [given.pop("solver_options", None), given.pop("options", None)]
    for layer in (stored, *layers, given):
        for name, setting in dict(layer or {}).items():
            name = ALIASES.get(name, name)
            if name in OPTIONS:
                # Settings words the error, and None stands for the default.
                config[name] = getattr(Settings(**{} if setting is None else {name: setting}), name)
            elif name in config:
                config[name] = setting
            elif name not in AMPL_ONLY:
                config.solver_options[name] = setting
    return config


def settings_of(config: Config) -> Settings:
    """The part of the configuration that the algorithms read."""
    given = {name: config[name] for name in OPTIONS if config[name] is not None}
    if config.max_cpu_time is not None:
        given["time_limit"] = min(config.max_cpu_time, given.get("time_limit", math.inf))
    return Settings(**given)


def unknown_option(name: str, complaint: str) -> ValueError:
    """The error for a name that is no option, with the nearest that is one."""
    names = [*Config().keys(), *ALIASES, "options"]
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"The options are {', '.join(OPTIONS)}."
    return ValueError(f"{complaint} {hint}")
