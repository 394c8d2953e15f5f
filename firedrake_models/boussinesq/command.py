"""The command line: ``python -m firedrake_models boussinesq --re 100``."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD

from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.equations import PAPER_GRASHOF, PAPER_PRANDTL, PAPER_REFINEMENT
from firedrake_models.boussinesq.experiment import METHODS, Run, optimise, paper_target
from firedrake_models.boussinesq.first_run import compiling_alongside, is_first_run
from pyomo_tunable import CheckpointError, EvaluationError

DEFAULT_REFINEMENT = 10

TABLE_ROWS = (
    ("status", "status", ""),
    ("objective", "objective", ".6f"),
    ("constraint violation", "constraint_violation", ".1e"),
    ("KKT residual", "kkt_residual", ".1e"),
    ("iterations", "iterations", ""),
    ("full solves", "fom_solves", ""),
    ("full factorisations", "fom_factorizations", ""),
    ("full back-solves", "fom_back_solves", ""),
    ("coarse solves", "coarse_solves", ""),
    ("reduced solves", "rom_solves", ""),
    ("reduced size", "rom_size", ""),
    ("seconds", "seconds", ".1f"),
)


def _number(kind: type, wanted: str, least: float = 0.0) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if least < (number := kind(text)) < math.inf:
                return number
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def _output_path(text: str) -> Path:
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a folder")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    """The checked arguments, with the paper's values filled in."""
    positive = _number(float, "a positive number")
    parser = argparse.ArgumentParser(prog="python -m firedrake_models")
    command = parser.add_subparsers(dest="problem", required=True).add_parser(
        "boussinesq",
        help="control the flow behind a step by the walls' temperature",
        description="Minimise the vorticity behind a step by heating and cooling the walls.",
    )
    add = command.add_argument
    add("--re", type=positive, required=True, help="Reynolds number; the paper has 10, 100, 200")
    add("--grashof", type=_number(float, "a number", -math.inf), help="default: the paper's")
    add("--prandtl", type=positive, default=PAPER_PRANDTL, help="default: %(default)s")
    add(
        "--refinement",
        type=_number(int, "a positive whole number"),
        help="cells per unit length; default: the paper's mesh, or 10",
    )
    goal = command.add_mutually_exclusive_group().add_argument
    goal("--unconstrained", action="store_true", help="leave out the temperature constraint")
    goal(
        "--target-temperature",
        type=positive,
        metavar="T",
        help="default: half of the unconstrained optimum's, which is then solved for first",
    )
    add(
        "--solver",
        nargs="+",
        choices=list(METHODS),
        default=["tunable_sqp"],
        help="several run in turn and are printed side by side; default: tunable_sqp",
    )
    add("--time-limit", type=positive, metavar="SECONDS", help="for each solve")
    add("--checkpoint", type=_output_path, metavar="FILE", help="keep results, and resume from it")
    add("--json", type=_output_path, metavar="FILE", help="an object; a list for several solvers")
    add("--paraview", type=_output_path, metavar="FILE.vtu", help="the last solver's flow")
    add("--quiet", action="store_true", help="print no iteration logs")

    arguments = parser.parse_args(words)
    if arguments.grashof is None:
        if arguments.re not in PAPER_GRASHOF:
            command.error("--grashof is needed unless --re is 10, 100 or 200")
        arguments.grashof = PAPER_GRASHOF[arguments.re]
    if arguments.refinement is None:
        arguments.refinement = PAPER_REFINEMENT.get(arguments.re, DEFAULT_REFINEMENT)
    if arguments.checkpoint and len(arguments.solver) > 1:
        command.error("--checkpoint takes one solver at a time")
    if arguments.paraview and arguments.paraview.suffix != ".vtu":
        command.error("the name after --paraview must end in .vtu")
    if arguments.paraview and find_spec("meshio") is None:
        command.error("--paraview needs meshio: pip install meshio")
    return arguments


def side_by_side(runs: Sequence[Run]) -> str:
    """A table with one column for each run."""
    lines = [" " * 20 + "".join(f"{run.solver:>18}" for run in runs)]
    for label, field, style in TABLE_ROWS:
        lines.append(f"{label:20}" + "".join(f"{getattr(run, field):>18{style}}" for run in runs))
    return "\n".join(lines)


def run_boussinesq(arguments: argparse.Namespace) -> bool:
    """Do what the arguments ask, and say whether every solve ended at an optimum."""
    flow = Boussinesq(arguments.re, arguments.grashof, arguments.prandtl, arguments.refinement)
    is_first_rank = flow.problem.comm.rank == 0

    def say(text: str) -> None:
        if is_first_rank:
            print(text, flush=True)

    def solve(name: str, target: float | None, checkpoint_suffix: str = "") -> Run:
        goal = "unconstrained" if target is None else f"target temperature {target:.6f}"
        say(f"\nSolving with {name}, {goal}.")
        options = {}
        if arguments.checkpoint:
            options["checkpoint"] = f"{arguments.checkpoint}{checkpoint_suffix}"
        if arguments.time_limit:
            options["time_limit"] = arguments.time_limit
        return optimise(flow, name, target, options=options, tee=not arguments.quiet)

    say(
        f"Boussinesq flow at Re = {flow.reynolds:g}, Gr = {flow.grashof:g}, Pr = {flow.prandtl:g}, "
        f"with {flow.problem.space.dim():,} unknowns."
    )
    target = arguments.target_temperature
    if target is None and not arguments.unconstrained:
        unconstrained = solve("tunable_sqp", None, ".unconstrained")
        if unconstrained.status != "optimal":
            say(f"No target temperature: the unconstrained solve ended as {unconstrained.status}.")
            return False
        target = paper_target(unconstrained)
    runs: list[Run] = []
    for name in arguments.solver:
        runs.append(solve(name, target))
        if runs[-1].status == "interrupted":
            break

    say("\n" + side_by_side(runs))
    if arguments.json and is_first_rank:
        records = [asdict(run) for run in runs]
        content = records if len(arguments.solver) > 1 else records[0]
        arguments.json.write_text(json.dumps(content, indent=1) + "\n")
    if arguments.paraview:
        from firedrake_models.boussinesq.paraview import write_flow

        write_flow(flow.problem.state, arguments.paraview)
    return all(run.status == "optimal" for run in runs)


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return 0 if every solve ended at an optimum."""
    arguments, is_first = parse(words), is_first_run()
    if is_first and COMM_WORLD.rank == 0:
        print("This first run compiles the forms, which takes about half a minute.", flush=True)
    try:
        with compiling_alongside(arguments.refinement) if is_first else nullcontext():
            return 0 if run_boussinesq(arguments) else 1
    except (CheckpointError, EvaluationError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
