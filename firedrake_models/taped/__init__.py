"""Any computation that pyadjoint can tape, as a tunable block."""

from firedrake_models.taped.simulator import TapedSimulator

__all__ = ["TapedSimulator"]
