"""Makes the solvers known to both of Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_tunable.solvers.legacy import LegacyIpopt, LegacySQP

SOLVERS = {legacy.engine.name: legacy.engine for legacy in (LegacySQP, LegacyIpopt)}

for _legacy in (LegacySQP, LegacyIpopt):
    SolverFactory.register(_legacy.engine.name, doc=_legacy.engine.__doc__)(_legacy.engine, _legacy)
