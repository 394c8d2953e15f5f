import json
import signal
import subprocess
import sys

import meshio
import numpy as np
import pytest

from firedrake_models.boussinesq.command import main

COMMAND = [sys.executable, "-m", "firedrake_models"]
SMALL = ["boussinesq", "--re", "10", "--refinement", "2"]
NESTED = ["boussinesq", "--re", "100", "--refinement", "5", "--target-temperature", "0.780454"]
# From a separate implementation of the same discretisation.
NESTED_OPTIMUM = 0.387899


def run_here(words, folder):
    assert main([*words, "--quiet", "--json", str(folder / "run.json")]) == 0
    return json.loads((folder / "run.json").read_text())


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run_here(NESTED, tmp_path_factory.mktemp("reference"))


def test_the_default_solver_finds_the_known_optimum(reference):
    assert reference["status"] == "optimal"
    assert reference["objective"] == pytest.approx(NESTED_OPTIMUM, abs=1e-5)
    assert reference["multiplier"] == pytest.approx(-0.1576, abs=1e-4)
    assert reference["kkt_residual"] < 1e-6
    assert reference["constraint_violation"] < 1e-8
    assert reference["fom_solves"] <= 3
    assert reference["fom_factorizations"] == 1
    assert len(reference["controls"]) == 34


def test_the_solvers_agree_and_are_printed_side_by_side(tmp_path, capsys):
    solvers = ["tunable_sqp", "paper-rom", "sqp", "ipopt-exact"]
    runs = run_here([*SMALL, "--solver", *solvers], tmp_path)
    default, paper, exact, ipopt = runs
    for run in runs:
        np.testing.assert_allclose(run["controls"], ipopt["controls"], atol=1e-2)
        assert run["objective"] == pytest.approx(ipopt["objective"], abs=1e-7)
    assert max(default["fom_solves"], paper["fom_solves"]) < exact["fom_solves"]
    assert solvers in [line.split() for line in capsys.readouterr().out.splitlines()]


def test_two_ranks_find_the_same_optimum(reference, environment, tmp_path):
    words = ["mpiexec", "-n", "2", *COMMAND, *NESTED, "--json", str(tmp_path / "run.json")]
    words += ["--paraview", str(tmp_path / "flow.vtu")]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    run = json.loads((tmp_path / "run.json").read_text())
    assert run["ranks"] == 2
    assert run["objective"] == pytest.approx(reference["objective"], abs=1e-8)
    np.testing.assert_allclose(run["controls"], reference["controls"], atol=1e-3)
    assert done.stdout.count("Solving with") == 1

    flow = meshio.read(tmp_path / "flow.vtu")
    nodes = flow.points[flow.cells_dict["triangle6"]]
    assert len(nodes) == 88 * 5**2
    np.testing.assert_allclose(nodes[:, 3:], (nodes[:, :3] + nodes[:, [1, 2, 0]]) / 2, atol=1e-12)
    outflow = np.isclose(flow.points[:, 0], 8)
    height = flow.points[outflow, 1]
    speed = flow.point_data["velocity"][outflow, 0]
    np.testing.assert_allclose(speed, height * (1 - height), atol=1e-12)


@pytest.mark.parametrize("solver", ["tunable_sqp", "paper-rom"])
def test_a_killed_run_resumes_from_its_checkpoint(solver, environment, tmp_path):
    words = [*SMALL, "--target-temperature", "0.7", "--solver", solver]
    whole = run_here(words, tmp_path)
    words += ["--checkpoint", str(tmp_path / "checkpoint")]
    with subprocess.Popen(
        [*COMMAND, *words], env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            if line.split()[:1] == ["1"]:
                process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = run_here(words, tmp_path)
    assert resumed["objective"] == pytest.approx(whole["objective"], abs=1e-8)
    assert resumed["fom_solves"] <= whole["fom_solves"] - whole["history"][1]["simulations"]


def test_a_resumed_run_retraces_its_change_of_mesh(tmp_path):
    words = [*NESTED, "--checkpoint", str(tmp_path / "checkpoint")]
    first, again = run_here(words, tmp_path), run_here(words, tmp_path)
    assert first["coarse_solves"] > 0
    assert again["fom_solves"] == again["coarse_solves"] == 0
    assert again["controls"] == first["controls"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--re", "50"], "--grashof is needed"),
        (["--re", "-1"], "must be a positive number"),
        (["--re", "10", "--refinement", "0"], "must be a positive whole number"),
        (["--re", "10", "--unconstrained", "--target-temperature", "1"], "not allowed with"),
        (["--re", "10", "--json", "no/such/folder/run.json"], "does not exist"),
        (["--re", "10", "--paraview", "flow.txt"], "must end in .vtu"),
        (["--re", "10", "--checkpoint", "file", "--solver", "sqp", "ipopt"], "one solver at a"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(words, message, capsys):
    with pytest.raises(SystemExit):
        main(["boussinesq", *words])
    assert message in capsys.readouterr().err
