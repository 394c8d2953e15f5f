"""Runs the rows that are still missing, then writes the tables and figures."""

from __future__ import annotations

import argparse
import fnmatch
import subprocess
import sys
from pathlib import Path

from benchmarks.boussinesq.command import time_command
from benchmarks.boussinesq.messages import monitoring
from benchmarks.boussinesq.rows import ROWS, Results, source_of_target
from benchmarks.boussinesq.tables import all_tables


def run_row(name: str, results: Results) -> None:
    """Run a row in a process of its own, unless it is finished."""
    if results.get(name) is not None:
        return
    row = ROWS[name]
    if source := source_of_target(row):
        run_row(source, results)
    log = results.folder / f"{name}.log"
    print(f"{name} (log in {log}) ...", end=" ", flush=True)
    launcher = ["mpiexec", "-n", str(row.ranks)] if row.ranks > 1 else []
    launcher += monitoring(name, results) if name.startswith("messages") else []
    command = [sys.executable, "-m", "benchmarks.boussinesq.measure", name, str(results.folder)]
    with log.open("w") as stream:
        if row.method.endswith("-cache"):
            time_command(name, results, stream)
        else:
            subprocess.run([*launcher, *command], stdout=stream, stderr=stream, check=False)
    record = results.get(name)
    print("failed" if record is None else f"{record['seconds']:.1f} s", flush=True)


def main() -> None:
    """Run the benchmark, or the rows that are named."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.boussinesq", description=__doc__)
    parser.add_argument(
        "rows", nargs="*", help="run only these, and write nothing else; patterns such as 're10-*'"
    )
    parser.add_argument("--folder", type=Path, default=Path("build/boussinesq"))
    parser.add_argument("--report", action="store_true", help="run nothing, write what there is")
    arguments = parser.parse_args()
    for pattern in arguments.rows:
        if not fnmatch.filter(ROWS, pattern):
            parser.error(f"no row matches {pattern!r}. The rows are {', '.join(ROWS)}")

    results = Results(arguments.folder)
    names = [name for pattern in arguments.rows or ["*"] for name in fnmatch.filter(ROWS, pattern)]
    for name in [] if arguments.report else names:
        run_row(name, results)
    if arguments.report or not arguments.rows:
        tables = all_tables(results)
        (results.folder / "tables.md").write_text(tables)
        print(tables, flush=True)
        # Imported late, because a process that has started MPI cannot launch mpiexec.
        from benchmarks.boussinesq.figures import write_figures

        write_figures(results)
        print(f"The tables, the figures and the fields for ParaView are in {results.folder}.")
    if not arguments.report and any(results.get(name) is None for name in names):
        sys.exit("Some rows failed. See their logs; the same command runs them again.")


if __name__ == "__main__":
    main()
