import csv
import io
import pickle
import sys

import pytest

from pyomo_tunable import Comparison, History, Summary
from pyomo_tunable.result import Status

AWKWARD = ["=SUM(A1)", "+1", "-x", "@name", " =1", "\t=1", "a,b\n=1", '<img src="x">']


def test_a_history_is_a_sequence_of_its_records(make_result):
    records = make_result().history
    history = History(records, "ours")
    assert len(history) == 4 and history[-1] is records[-1]
    assert [it.number for it in history[1:3]] == [1, 2] and history[1:].solver == "ours"
    assert pickle.loads(pickle.dumps(history)).to_csv() == history.to_csv()
    assert len(str(history).splitlines()) == history._repr_html_().count("<tr>") == 5


def test_the_csv_gives_back_every_digit(make_result, tmp_path):
    records, path = make_result().history, tmp_path / "history.csv"
    history = History(records, variable_names=["Δ", "objective"])
    assert history.to_csv(path, variables=True) == path.read_text(encoding="utf-8")
    rows = list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8"))))
    assert [float(row["objective"]) for row in rows] == [it.objective for it in records]
    assert [row["simulations"] for row in rows] == ["1", "3", "5", "7"]
    assert (rows[2]["x:Δ"], rows[2]["x:objective"]) == ("2.0", "-0.5")
    assert history.to_dataframe()["inner_iterations"].tolist() == [0, 1, 2, 3]


def test_a_solve_that_never_started_still_prints(make_result):
    summary = Summary.of(make_result(history=[], status=Status.START_FAILED), "ours")
    assert summary.iterations == 0 and "start_failed" in str(summary)
    assert len(summary.history.to_csv(variables=True).splitlines()) == 1
    assert str(summary.history).startswith("iter")


def test_a_comparison_has_a_column_for_each_run_and_explains_the_rest(make_result):
    stalled = make_result(builds=False, status=Status.STALLED)
    runs = {"ours": Summary.of(make_result(), "a"), "exact": Summary.of(stalled, "b")}
    comparison = Comparison(runs, {"ipopt": "cyipopt is missing."})
    rows = [line.split() for line in str(comparison).splitlines()]
    assert rows[:2] == [["ours", "exact"], ["Status", "optimal", "stalled"]]
    assert ["Surrogate", "builds", "4", "0"] in rows
    for text in (str(comparison), comparison._repr_html_()):
        assert "ipopt did not run: cyipopt is missing." in text and "No step lowers" in text
    assert comparison["ours"].simulations == 7
    assert comparison.to_dataframe()["solver_seconds"].tolist() == [20, 20]


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text(make_result, name):
    summary = Summary.of(make_result(warnings=[name]), name, [name, name + "2"])
    comparison = Comparison({name: summary})
    header = summary.history.to_csv(variables=True).splitlines()[0]
    cells = [*next(csv.reader([header])), list(csv.reader(io.StringIO(comparison.to_csv())))[1][0]]
    cells.append(comparison.to_dataframe()["solver"][0])
    assert all(cell.isprintable() and cell.strip()[0] not in "=+-@" for cell in cells)
    assert "<img" not in summary._repr_html_() + comparison._repr_html_()


def test_a_dataframe_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        History([]).to_dataframe()
