"""The finished rows as Markdown tables, with the paper's numbers in brackets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from statistics import geometric_mean

from benchmarks.boussinesq.messages import traffic
from benchmarks.boussinesq.rows import (
    MESH_STUDY,
    PAPER_CASES,
    PAPER_METHODS,
    ROWS,
    TIMED_METHODS,
    Results,
)

LABELS = {
    "newton-cg": "unconstrained Newton-CG",
    "sqp": "exact SQP",
    "paper-rom": "SQP, paper's ROM",
    "tunable_sqp": "SQP, default ROM",
    "ipopt": "IPOPT, L-BFGS",
    "ipopt-exact": "IPOPT, exact Hessian",
}
TIMED_LABELS = ("default", "IPOPT", "IPOPT from coarse", "cold solve")

# Tables 1 and 2 of the paper: iterations, full solves, objective, violation, KKT residual, and
# for the ROM its solves and largest size.
PAPER = {
    (10, "newton-cg"): ("10", "11", "0.143", "", "2.5e-06"),
    (10, "sqp"): ("12", "29", "0.215", "5.3e-11", "6.5e-07"),
    (10, "paper-rom"): ("5", "6", "0.215", "6.3e-11", "4.4e-06", "35", "184"),
    (100, "newton-cg"): ("12", "16", "0.338", "", "1.9e-06"),
    (100, "sqp"): ("41", "105", "0.409", "1.7e-09", "2.3e-05"),
    (100, "paper-rom"): ("6", "7", "0.409", "4.3e-09", "3.8e-06", "70", "192"),
    (200, "newton-cg"): ("22", "57", "0.493", "", "2.9e-05"),
    (200, "sqp"): ("17", "63", "0.542", "3.0e-10", "1.1e-05"),
    (200, "paper-rom"): ("6", "7", "0.542", "1.0e-09", "3.6e-05", "64", "192"),
}
PAPER_FIELDS = (
    "iterations",
    "fom_solves",
    "objective",
    "constraint_violation",
    "kkt_residual",
    "rom_solves",
    "rom_size",
)
FINE_WORK = ("fom_solves", "fom_factorizations", "fom_back_solves")

COLUMNS = {
    "status": ("status", ""),
    "iterations": ("iterations", ""),
    "fom_solves": ("full solves", ""),
    "fom_factorizations": ("factorisations", ""),
    "fom_back_solves": ("back-solves", ""),
    "coarse_solves": ("coarse solves", ""),
    "objective": ("objective", ".6f"),
    "constraint_violation": ("violation", ".1e"),
    "kkt_residual": ("KKT residual", ".1e"),
    "rom_solves": ("ROM solves", ""),
    "rom_size": ("ROM size", ""),
    "cpu_seconds": ("CPU seconds", ".1f"),
    "target_temperature": ("target", ".6g"),
}


def markdown(title: str, header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    """A heading and a table."""
    table = [header, ["---"] * len(header), *lines]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in table)


def paper_table(results: Results, title: str, methods: Sequence[str], fields: Sequence[str]) -> str:
    """One line for each Reynolds number and method."""

    def lines() -> Iterator[list[object]]:
        for reynolds in PAPER_CASES:
            for method in methods:
                if record := results.typical(f"re{reynolds}-{method}"):
                    paper = dict(zip(PAPER_FIELDS, PAPER.get((reynolds, method), ()), strict=False))
                    cells = [
                        format(record[field], COLUMNS[field][1])
                        + (f" ({paper[field]})" if paper.get(field) else "")
                        for field in fields
                    ]
                    yield [reynolds, LABELS[method], *cells]

    return markdown(title, ["Re", "method", *(COLUMNS[field][0] for field in fields)], lines())


def speed_table(results: Results) -> str:
    """The default's time beside both IPOPT baselines and one cold solve."""
    lines: list[list[object]] = []
    ratios = []
    for reynolds in PAPER_CASES:
        names = [f"re{reynolds}-{method}" for method in TIMED_METHODS]
        ours, exact, coarse, cold = map(results.typical, names)
        if ours and exact and coarse and cold:
            ratios.append([other["seconds"] / ours["seconds"] for other in (exact, coarse, cold)])
            times = [
                f"{run['seconds']:.1f} s, {run['fom_solves']}" for run in (ours, exact, coarse)
            ]
            lines.append([reynolds, *times, f"{cold['seconds']:.2f} s", *_ratio_cells(ratios[-1])])
    if ratios:
        means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
        lines.append(["geometric mean", "", "", "", "", *_ratio_cells(means)])
    header = ["Re", *TIMED_LABELS]
    header += ["IPOPT / default", "from coarse / default", "default / cold solve"]
    return markdown("Time, and full solves on the fine mesh", header, lines)


def _ratio_cells(ratios: Sequence[float]) -> list[str]:
    return [f"{ratio:.1f}" for ratio in (ratios[0], ratios[1], 1 / ratios[2])]


def spread_table(results: Results) -> str:
    """The seconds of every round, for the noise in the medians."""
    lines = []
    for reynolds in PAPER_CASES:
        rounds = [results.rounds(f"re{reynolds}-{method}") for method in TIMED_METHODS]
        cells = [", ".join(f"{run['seconds']:.2f}" for run in runs) for runs in rounds]
        lines.append([reynolds, *cells])
    return markdown("Seconds in each round", ["Re", *TIMED_LABELS], lines)


def mesh_table(results: Results) -> str:
    """Full solves and peak memory as the mesh is refined."""
    lines = []
    for refinement in MESH_STUDY:
        prefix = {5: "re100-r5", 10: "re100", 16: "1ranks"}[refinement]
        ours, cold = results.get(f"{prefix}-tunable_sqp"), results.get(f"{prefix}-cold-solve")
        if ours and cold:
            peaks = ours["peak_megabytes"], cold["peak_megabytes"]
            counts = [ours[field] for field in ("status", "fom_solves", "fom_factorizations")]
            memory = [f"{peaks[0]:.0f} MB", f"{peaks[1]:.0f} MB", f"{peaks[0] / peaks[1]:.2f}"]
            lines.append([refinement, f"{ours['dofs']:,}", *counts, *memory])
    header = ["refinement", "unknowns", "status", "full solves", "factorisations", "peak memory"]
    return markdown("Finer meshes", [*header, "one solve with sensitivities", "ratio"], lines)


def reduced_model_table(results: Results) -> str:
    """What one reduced model costs to build and to use, as the mesh is refined."""
    lines = []
    for refinement in MESH_STUDY:
        if record := results.get(f"re100-r{refinement}-reduced-model"):
            cold, build = record["cold_seconds"], record["seconds"]
            online = f"{1000 * record['online_seconds']:.0f} ms"
            cells = [f"{cold:.2f} s", f"{build:.2f} s", f"{build / cold:.2f}", online]
            lines.append([refinement, *cells])
    header = ["refinement", "cold solve", "build", "build / cold solve"]
    return markdown("One reduced model", [*header, "reduced solve with derivatives"], lines)


def untuned_table(results: Results) -> str:
    """Other flows, targets and starts than the paper's."""
    fields = ("target_temperature", "status", "objective", "kkt_residual", *FINE_WORK)
    lines = []
    for name, row in ROWS.items():
        if name.startswith("untuned") and (record := results.get(name)):
            start = f"random, size {row.noise:g}" if row.noise else f"u = {row.level:g}"
            cells = [format(record[field], COLUMNS[field][1]) for field in fields]
            lines.append([row.reynolds, row.grashof, start, *cells])
    header = ["Re", "Gr", "start", *(COLUMNS[field][0] for field in fields)]
    return markdown("Other cases", header, lines)


def ranks_table(results: Results) -> str:
    """Two ranks beside one."""
    lines = []
    for label, method in (("default", "tunable_sqp"), ("cold solve", "cold-solve")):
        one, two = (results.typical(f"{ranks}ranks-{method}") for ranks in (1, 2))
        if one and two:
            speed_up = f"{one['seconds'] / two['seconds']:.2f}"
            difference = f"{abs(one['objective'] - two['objective']):.0e}"
            lines.append([label, f"{two['seconds']:.1f} s", speed_up, difference])
    header = ["148,004 unknowns", "on two ranks", "speed-up", "change in the objective"]
    return markdown("Two ranks", header, lines)


def messages_table(results: Results) -> str:
    """What two ranks send each other in one optimisation, beyond its set-up."""
    lines = []
    if results.get("messages-tunable_sqp") and results.get("messages-set-up"):
        whole, before = (traffic(f"messages-{name}", results) for name in ("tunable_sqp", "set-up"))
        lines.append([f"{whole[0] - before[0]:,}", f"{(whole[1] - before[1]) / 1e6:.0f} MB"])
    return markdown("Messages on two ranks", ["messages", "size"], lines)


def command_table(results: Results) -> str:
    """The command as a user runs it: both of its solves, with imports and set-up."""
    lines = []
    for reynolds in PAPER_CASES:
        empty, warm = (results.get(f"command-re{reynolds}-{cache}") for cache in ("empty", "warm"))
        if empty and warm:
            times = [f"{run['seconds']:.1f} s" for run in (empty, warm)]
            lines.append([reynolds, *times, empty["kernels"], *(warm[f] for f in FINE_WORK)])
    header = ["Re", "empty caches", "warm caches", "kernels", *(COLUMNS[f][0] for f in FINE_WORK)]
    return markdown("The whole command", header, lines)


def all_tables(results: Results) -> str:
    """Every table, with the rows that are finished."""
    outcome = ("status", *PAPER_FIELDS[:5])
    work = (*FINE_WORK, "coarse_solves", *PAPER_FIELDS[5:], "cpu_seconds")
    tables = [
        speed_table(results),
        spread_table(results),
        command_table(results),
        paper_table(results, "The paper's first table", PAPER_METHODS, outcome),
        paper_table(results, "The paper's second table", PAPER_METHODS[1:], work),
        mesh_table(results),
        reduced_model_table(results),
        untuned_table(results),
        ranks_table(results),
        messages_table(results),
    ]
    return "\n".join(tables)
