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
    assert "optimal" in run.stdout or "assert_optimal_termination" in script.read_text()


def test_the_examples_are_all_listed():
    listing = (EXAMPLES / "README.md").read_text()
    assert [script.name for script in EXAMPLES.glob("*.py") if script.name not in listing] == []
