"""Ways to see a run: the log, the history, summaries and plots."""

from pyomo_tunable.report.history import History
from pyomo_tunable.report.plots import plot_convergence
from pyomo_tunable.report.summary import Comparison, Summary

__all__ = ["Comparison", "History", "Summary", "plot_convergence"]
