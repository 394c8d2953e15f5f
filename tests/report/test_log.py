import io
import re
import threading

import numpy as np
import pytest
from pyomo.environ import SolverFactory

from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.report import progress
from pyomo_tunable.report.log import Log
from pyomo_tunable.result import Status


def problem(name="flow", blocks=1):
    block = Block(name, np.arange(2), ["a", "b"], ["drag"], value=abs, surrogate=abs)
    lower, upper = np.array([0, -np.inf, 1]), np.array([1, np.inf, 1])
    return Problem(np.zeros(3), lower, upper, np.zeros(2), np.array([0, 1]), None, [block] * blocks)


def logged(result, stream=None, **options):
    stream = stream or io.StringIO()
    with Log(stream, problem(**options), "tunable_sqp") as log:
        for iteration in result.history:
            log.iteration(iteration)
        log.finish(result)
    stream.seek(0)
    return stream.read()


def test_rows_give_progress_and_costs_under_their_titles(make_result):
    lines = logged(make_result()).splitlines()
    assert "Variables: 2 (1 with bounds), and 1 fixed" in lines
    assert "Constraints: 1 equality, 1 inequality" in lines
    assert "Block 'flow': 2 inputs, 1 output; value, finite differences, surrogate" in lines
    top = next(i for i, line in enumerate(lines) if line.startswith("iter"))
    row = dict(zip(lines[top].split(), lines[top + 4].split(), strict=True))
    assert [float(row[title]) for title in ("objective", "inf_pr", "inf_du")] == [
        -0.999,
        0.125,
        1e-3,
    ]
    assert [row[title] for title in ("sims", "builds", "surr", "time")] == [
        "7",
        "4",
        "21",
        "0:02:00",
    ]
    assert {len(line) for line in lines[top : top + 5]} == {len(lines[top])}
    assert max(map(len, lines)) <= 100


def test_a_run_without_surrogates_has_no_columns_for_them(make_result):
    text = logged(make_result(iterations=25, builds=False))
    headings = [line for line in text.splitlines() if line.startswith("iter")]
    assert len(headings) == 3 and "builds" not in headings[0]


def test_the_last_lines_say_where_the_time_went(make_result):
    lines = logged(make_result()).splitlines()[-4:]
    assert [re.split(r"\s{2,}", line.strip()) for line in lines] == [
        ["in simulations", "0:01:40", "50%"],
        ["in surrogate builds", "50.00 s", "25%"],
        ["in surrogate calls", "30.00 s", "15%"],
        ["in the solver", "20.00 s", "10%"],
    ]


@pytest.mark.parametrize("status", Status)
def test_every_status_comes_with_its_advice(make_result, status):
    result = make_result(status=status, detail="Detail.", warnings=["Mind the bound."])
    text = " ".join(logged(result).split())
    assert f"EXIT: {status.name.lower()}. Detail. {status.value}" in text
    assert "WARNING: Mind the bound." in text


def test_the_log_says_what_the_answer_rests_on(make_result):
    assert "from the true functions" in logged(make_result())
    assert "rest on its bound" in logged(make_result(verified=False))


def test_names_cannot_steer_a_terminal_or_break_an_encoding(make_result):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    result = make_result(warnings=["two\nlines"])
    text = logged(result, stream, name="Δp\x1b[2J\r", blocks=12)
    assert r"Block '\u0394p\x1b[2J\r'" in text and "and 2 more blocks" in text
    assert r"two\nlines" in text
    assert all(line.isprintable() for line in text.split("\n"))


def test_a_log_that_cannot_be_written_does_not_end_the_solve(make_result, caplog):
    class Full(io.StringIO):
        def flush(self):
            raise OSError("No space left on device")

    assert "iter " not in logged(make_result(), Full())
    assert caplog.text.count("No space left") == 1


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.ticked = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if threading.current_thread() is not threading.main_thread():
            self.ticked.set()
        return super().write(text)


def test_a_terminal_ticks_during_a_simulation_and_ends_like_a_file(make_result, monkeypatch):
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.001)
    terminal, result, threads = Terminal(), make_result(), threading.active_count()
    with Log(terminal, problem(), "tunable_sqp") as log:
        for iteration in result.history:
            log.iteration(iteration)
            terminal.ticked.clear()
            assert terminal.ticked.wait(60)
        log.finish(result)
    assert re.search(r"\[\d\d:\d\d\] working on iteration 4, after 7 sim", terminal.getvalue())
    visible = [line.split("\r")[-1] for line in terminal.getvalue().split("\n")]
    assert visible == logged(result).split("\n")
    assert threading.active_count() == threads


def test_an_exception_stops_the_clock():
    threads = threading.active_count()
    with pytest.raises(ZeroDivisionError), Log(Terminal(), problem(), "tunable_sqp"):
        raise ZeroDivisionError
    assert threading.active_count() == threads


def test_the_progress_line_counts_the_runs_under_way(monkeypatch):
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.001)
    terminal, watched = Terminal(), problem()
    watched.tally.counts = lambda: (8, 21)
    with Log(terminal, watched, "tunable_sqp"):
        assert terminal.ticked.wait(60)
    assert "after 21 simulations, with 8 under way" in terminal.getvalue()


@pytest.mark.parametrize(
    ("options", "words"), [({}, "fitted models"), ({"use_surrogates": False}, "finite differences")]
)
def test_the_log_says_what_stands_in_for_a_jacobian(disc, tmp_path, options, words):
    log = tmp_path / "log"
    SolverFactory("tunable_sqp").solve(disc(jacobian=None), logfile=log, max_iter=0, **options)
    assert f"Block 'box': 2 inputs, 2 outputs; value, {words}\n" in log.read_text()
