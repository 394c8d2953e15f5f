"""Simulators at the top of a module, where a pool's workers can find them."""

import os
import time

import numpy as np


def bowl(target, x):
    return np.sum(np.cosh(x - target))


def slope(target, x):
    return np.sinh(x - target)


def noting(folder, target, x):
    """Adds a byte to a file named after the process."""
    with open(folder / str(os.getpid()), "a") as file:
        file.write(".")
    return bowl(target, x)


def failing_near_zero(target, x):
    from pyomo_tunable import EvaluationError

    if 0 < x[0] < 1e-6:
        raise EvaluationError("diverged")
    return bowl(target, x)


def broken_off_zero(x):
    return {}["mesh"] if x.any() else 0.0


def dying_after(folder, x):
    """Off the start, the first call raises, and the second kills its worker a little later."""
    if not x.any():
        return 0.0
    try:
        (folder / "raised").touch(exist_ok=False)
    except FileExistsError:
        time.sleep(0.3)
        os._exit(1)
    raise KeyError("mesh")
