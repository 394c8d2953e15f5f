"""No fault in writing or printing costs a solve, and a simulator's text stays text."""

import io
import sys

import pyomo.environ as pyo

from pyomo_tunable import EvaluationError, compare


def failing(message):
    def value(x):
        raise EvaluationError(message)

    return value


def test_a_full_disk_under_the_log_costs_only_the_log(disc, solve, caplog):
    m = disc()
    solve(m, logfile="/dev/full")
    assert disc.is_solved(m) and caplog.text.count("The log ends here") == 1


def test_control_characters_are_spelt_out(disc, caplog):
    results = pyo.SolverFactory("tunable_sqp").solve(disc(value=failing("a\x1b[2J\rb")))
    for text in (caplog.records[-1].getMessage(), str(results), str(results.solver.summary)):
        assert r"a\x1b[2J\rb" in text


def test_greek_prints_on_any_console(disc, monkeypatch, tmp_path):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    m, log = disc(value=failing("Δp < 0")), tmp_path / "log"
    results = pyo.SolverFactory("tunable_sqp").solve(m, logfile=log)
    print(results, results.solver.summary, results.solver.history, compare(m, ["tunable_sqp"]))
    assert console.buffer.getvalue().count(rb"\u0394p") >= 3
    assert "Δp" in log.read_text(encoding="utf-8")
