"""Every example runs as a script, at its small size if it has one."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_the_example_reaches_an_optimum(script, tmp_path):
    size = ["--small"] if "--small" in script.read_text() else []
    run = subprocess.run(
        [sys.executable, script, *size], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr
    assert "optimal" in run.stdout


def test_the_examples_are_all_listed():
    listing = (EXAMPLES / "README.md").read_text()
    assert [script.name for script in EXAMPLES.glob("*.py") if script.name not in listing] == []


def test_the_solver_needs_neither_firedrake_nor_ipopt():
    blocked = "import sys; sys.modules.update(firedrake=None, cyipopt=None, matplotlib=None)"
    script = f"{blocked}; exec(open({str(EXAMPLES / 'quickstart.py')!r}).read())"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "EXIT: optimal" in run.stdout, run.stderr
