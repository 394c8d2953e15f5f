import sys

import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_tunable import Comparison, History, Summary, TunableBlock, plot_convergence


def test_a_comparison_is_drawn_against_simulations_and_time(make_result, tmp_path):
    runs = {"_a $\\b$": Summary.of(make_result(), "a"), "b": Summary.of(make_result(5), "b")}
    figure = plot_convergence(Comparison(runs), tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    by_simulations, by_time = figure.axes[2:4]
    assert by_simulations.get_ylabel() == "KKT residual" and by_time.get_yscale() == "log"
    assert by_simulations.lines[0].get_xydata().tolist() == [[1, 1], [3, 0.1], [5, 0.01], [7, 1e-3]]
    assert list(by_time.lines[1].get_xdata()) == [0, 40, 80, 120, 160, 200]
    assert len(figure.legends[0].texts) == 2


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_the_results_of_either_interface_can_be_plotted(factory):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.box = TunableBlock(m.x, ["y"], lambda x: (x - 2) ** 2, lambda x: 2 * (x - 2))
    m.cost = pyo.Objective(expr=m.box.outputs["y"])
    figure = plot_convergence(factory("tunable_sqp").solve(m))
    pyplot.close(figure)
    heights = figure.axes[0].lines[0].get_ydata()
    assert (heights[0], heights[-1]) == pytest.approx((1, 0))
    assert len(figure.axes) == 4  # nothing is constrained


def test_what_cannot_be_plotted_is_explained(make_result, monkeypatch):
    with pytest.raises(TypeError, match="not this list"):
        plot_convergence([1, 2])
    with pytest.raises(ValueError, match="nothing to plot"):
        plot_convergence(History([]))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_convergence(History(make_result().history))
