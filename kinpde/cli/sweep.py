"""Run a case over a grid of settings and seeds, and summarise with 95% confidence intervals."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kinpde.cli.common import add_run_arguments, execute, launched_ranks, positive_count


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde sweep", description=__doc__)
    add = parser.add_argument
    add("case", metavar="NAME|FILE.toml")
    add("--vary", action="append", default=[], metavar="KEY=V1,V2,...", help="one axis; may repeat")
    add("--seeds", type=positive_count, metavar="N", help="members at each point")
    add_run_arguments(parser)
    add("--resume", action="store_true", help="extend finished members to a later time.end")
    return execute(parser, _command, arguments)


def _values(text: str) -> list[Any]:
    from kinpde.case.settings import parse_value

    values = parse_value(f"[{text}]")
    return values if isinstance(values, list) else [parse_value(item) for item in text.split(",")]


def _command(args: argparse.Namespace) -> int:
    from kinpde.case.plan import load_case
    from kinpde.case.settings import parse_assignments, split_assignment
    from kinpde.cli import conduct
    from kinpde.runs.runner import Options, command_of, with_token
    from kinpde.sweep.members import plan_sweep

    ranks = launched_ranks()
    with ranks.failing_together():
        case = load_case(args.case)
        vary = {key: _values(text) for key, text in map(split_assignment, args.vary)}
        sweep = plan_sweep(case, args.solver, parse_assignments(args.set), vary, args.seeds)
        folder = Path(args.out or Path("results", case.name, "sweep"))
        options = Options(args.resume, args.force, args.threads, ranks)
        command = with_token(folder, command_of("sweep", [], sweep.table()), options)
        return conduct.perform(folder, command, [], options, not args.no_plots)
