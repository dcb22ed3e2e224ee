"""Run a case, draw its figure, and show how far its runs agree."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from kinpde.commands import add_run_arguments, execute, print_table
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
    from kinpde.case.text import read_text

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
    from kinpde.compute.ranks import world

    ranks, changes = world(), parse_assignments(args.set)
    from_folder = args.resume and args.case not in shipped("case")
    from_folder = from_folder and (args.case is None or Path(args.case).is_dir())
    sweep = None
    with ranks.failing_together():
        if from_folder:
            from kinpde.case.runner import stored_runs

            if args.solver or (args.case and args.out):
                raise InputError(
                    "a folder resumes in place with its own runs; drop --solver and --out"
                )
            folder = Path(args.case or args.out)
            name, runs = folder.resolve().name, stored_runs(folder, changes)
        else:
            case = load_case(args.case)
            name, runs = case.name, case.runs(args.solver, changes)
            folder = Path(args.out or Path("results", name))
            if "sweep" in case.table and not (args.no_sweep or args.solver):
                from kinpde.sweep.members import plan_sweep

                sweep = plan_sweep(case, None, changes, {}, None)

        from kinpde.case import report
        from kinpde.case.runner import Options, carry_out

        options = Options(args.resume, args.force, args.threads, ranks)
        outcomes = carry_out(
            runs, folder, options, watch=report.progress if ranks.is_root else None
        )
        if ranks.is_root:
            stem = "_".join([name, *outcomes]) if args.solver else name
            report.conclude(outcomes, None if args.no_plots else folder / f"{stem}.png")
        if sweep:
            from kinpde.sweep.report import sweep_and_report

            return sweep_and_report(sweep, folder / "sweep", options, not args.no_plots)
    return 0


if __name__ == "__main__":
    sys.exit(main())
