import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def disc():
    """The contents of disc.py, which the scripts that get killed import too."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("disc.py"))))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"
