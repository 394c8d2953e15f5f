"""Counts the messages between ranks, by Open MPI's monitoring layer."""

from __future__ import annotations

from benchmarks.boussinesq.rows import Results


def monitoring(name: str, results: Results) -> list[str]:
    """The options of ``mpiexec`` with which each rank writes its counts for a row."""
    settings = {"enable": 1, "enable_output": 3, "filename": results.folder / name}
    options = (("--mca", f"pml_monitoring_{key}", str(value)) for key, value in settings.items())
    return [word for option in options for word in option]


def traffic(name: str, results: Results) -> tuple[int, int]:
    """The messages and the bytes that all ranks sent, those within collective calls included."""
    lines = [
        line.split()
        for path in results.folder.glob(f"{name}.*.prof")
        for line in path.read_text().splitlines()
        if line.startswith("E\t")
    ]
    return sum(int(line[5]) for line in lines), sum(int(line[3]) for line in lines)
