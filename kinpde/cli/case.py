"""Run a case, draw its figure, and show how far its runs agree."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kinpde.cli.common import add_run_arguments, execute, launched_ranks, print_table
from kinpde.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde case", description=__doc__)
    add = parser.add_argument
    add("case", nargs="?", metavar="NAME|FILE.toml", help="with --resume, also an output folder")
    add_run_arguments(parser)
    add("--resume", action="store_true", help="carry on a stopped run, or extend it to a later end")
    add("--no-sweep", action="store_true", help="leave out the case's own sweep")
    add("--list", action="store_true", help="list the cases, and the solvers that fit each")
    add("--show", action="store_true", help="print the case's TOML, to copy and edit")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> int:
    from kinpde.case.plan import load_case
    from kinpde.case.settings import locate, shipped
    from kinpde.store.text import read_text

    if args.list:
        rows = [(name, " ".join(load_case(name).fitting_solvers())) for name in shipped("case")]
        print_table(["case", "solvers"], rows)
        return 0
    if args.case is None and not (args.resume and args.out):
        raise InputError("name a case or a .toml file; --list shows the shipped ones")
    if args.show:
        print(read_text(locate("case", args.case)), end="")
        return 0
    return _run(args)


def _run(args: argparse.Namespace) -> int:
    from kinpde.case.plan import load_case
    from kinpde.case.settings import parse_assignments, shipped

    ranks, changes = launched_ranks(), parse_assignments(args.set)
    from_folder = args.resume and args.case not in shipped("case")
    from_folder = from_folder and (args.case is None or Path(args.case).is_dir())
    with ranks.failing_together():
        if from_folder and (args.solver or (args.case and args.out)):
            raise InputError("a folder resumes in place with its own runs; drop --solver and --out")
        case = None if from_folder else load_case(args.case)
        runs = case.runs(args.solver, changes) if case else []

        from kinpde.cli import conduct
        from kinpde.runs.runner import Options, command_of, with_token
        from kinpde.sweep.members import plan_sweep

        options = Options(args.resume, args.force, args.threads, ranks)
        if not case:
            folder = Path(args.case or args.out)
            return conduct.resume(folder, changes, options, not args.no_plots, not args.no_sweep)
        sweep = None
        if "sweep" in case.table and not (args.no_sweep or args.solver):
            sweep = plan_sweep(case, None, changes, {}, None).table()
        folder = Path(args.out or Path("results", case.name))
        stem = "_".join([case.name, *(run.label for run in runs)]) if args.solver else case.name
        command = with_token(folder, command_of(stem, runs, sweep), options)
        return conduct.perform(folder, command, runs, options, not args.no_plots)
