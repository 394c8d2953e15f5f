import pytest


@pytest.fixture(scope="module")
def quick_compiler():
    """On tiny meshes, optimising the kernels takes longer than running them."""
    from pyop2.configuration import configuration

    before, configuration["cflags"] = configuration["cflags"], "-O0 -g0"
    yield
    configuration["cflags"] = before
