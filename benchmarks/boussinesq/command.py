"""The wall time of the whole command, with form caches of its own."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from typing import IO

from benchmarks.boussinesq.rows import ROWS, Results

CACHES = ("XDG_CACHE_HOME", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")


def time_command(name: str, results: Results, log: IO[str]) -> None:
    """Runs the row's command. A warm row uses the caches that the empty one has filled."""
    row = ROWS[name]
    folder = results.folder.resolve() / f"caches-re{row.reynolds}"
    if row.method == "empty-cache":
        shutil.rmtree(folder, ignore_errors=True)
    elif not folder.exists():
        time_command(name.replace("warm", "empty"), results, log)
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "firedrake_models", "boussinesq", "--re", str(row.reynolds)]
    command += ["--json", str(folder / "run.json")]
    environment = os.environ | {variable: str(folder / variable) for variable in CACHES}
    began = time.perf_counter()
    done = subprocess.run(command, stdout=log, stderr=log, env=environment, check=False)
    whole = {"seconds": time.perf_counter() - began, "kernels": len(list(folder.glob("**/*.so")))}
    if done.returncode == 0:
        results.put(name, json.loads((folder / "run.json").read_text()) | whole)
