"""The problems that mislead a solver without its safeguards."""

import pytest

from benchmarks.traps import TRAPS, escapes


@pytest.mark.parametrize("name", TRAPS)
def test_the_default_reaches_the_known_minimum(name):
    is_solved, _ = escapes(name)
    assert is_solved
