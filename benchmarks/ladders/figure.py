"""Draws one solve's cost by rung against its progress.

python -m benchmarks.ladders.figure docs/figures/ladder.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks.ladders import meshes, methods
from benchmarks.ladders.methods import Solve

COLOURS = ("#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#0050a0")


def main(path: str) -> None:
    case = meshes.chip_meshes()
    costs, ladder, full = methods.declared_costs(case), Solve(case), Solve(case)
    ladder.outcome(ladder.ladder(costs))
    full.outcome(full.at(methods.truth(case)))
    exact = Solve(case)
    answer = np.array(exact.outcome(exact.at(methods.truth(case)), tol=1e-9).x)
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()

    def curve(solve: Solve) -> tuple[np.ndarray, np.ndarray]:
        works = [run[2] for run in solve.runs.values()]
        distances = [np.abs(np.frombuffer(x) / answer - 1).max() for x, _ in solve.runs]
        return np.cumsum(works) / costs[case.fidelities[-1]], np.maximum(distances, 1e-10)

    axes.semilogy(*curve(full), "s-", color="0.55", markersize=4, label="finest mesh alone")
    spent, distances = curve(ladder)
    axes.semilogy(spent, distances, color="0.2", linewidth=0.8)
    for cells, colour in zip(case.fidelities, COLOURS, strict=True):
        if (used := np.array([level == cells for _, level in ladder.runs])).any():
            share = used.sum() * costs[cells] / costs[case.fidelities[-1]]
            label = f"ladder, {cells} × {cells} cells: {used.sum()} runs, cost {share:.2f}"
            axes.semilogy(spent[used], distances[used], "o", color=colour, label=label)
    axes.set(xlabel="cost so far, in runs of the finest mesh", ylabel="distance from the answer")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.53, 0.0), frameon=False, fontsize=9)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main(sys.argv[1])
