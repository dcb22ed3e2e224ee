"""Refine a run's cells, angles, step or particles, and estimate the error that each leaves."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path

from kinpde.cli.common import execute, launched_ranks, positive_count, print_table
from kinpde.errors import naming


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde converge", description=__doc__)
    add = parser.add_argument
    add("case", metavar="NAME|FILE.toml")
    add("--solver", metavar="NAME|FILE", help="a solver, or a run's label (default: every run)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key; may repeat")
    add("--out", metavar="DIR", help="output folder (default: under results/)")
    add("--threads", type=positive_count, metavar="N", help="cores to use (default: all)")
    add("--no-plots", action="store_true", help="draw no figure")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> None:
    from kinpde.analysis import convergence
    from kinpde.case.plan import load_case
    from kinpde.case.settings import parse_assignments
    from kinpde.errors import InputError
    from kinpde.post.figures import save
    from kinpde.store.files import make_folder

    case, changes, ranks = load_case(args.case), parse_assignments(args.set), launched_ranks()
    runs, folder = [], Path(args.out or Path("results", case.name))
    if args.solver:
        run, endless = case.own_run(args.solver, changes)
        if endless:
            raise InputError(f"{case.origin}: time.end is missing")
        runs.append(run)
    runs = runs or case.runs(None, changes)
    make_folder(folder)
    for run in runs:
        with ranks.failing_together():
            found = list(convergence.Study(run, args.threads).refinements())
        if not ranks.is_root:
            continue
        print_table(
            [run.label, "key", "order", "error", ""],
            (
                [
                    r.what,
                    r.key,
                    *(text.replace("nan", "–") for text in (f"{r.order:.2f}", f"{r.error:.2g}")),
                    r.remark,
                ]
                for r in found
            ),
        )
        if known := [refinement for refinement in found if refinement.error > 0]:
            worst = max(known, key=lambda refinement: refinement.error)
            print(f"limited by the {worst.what}: the error is about {worst.error:.2g}")
        stem = folder / f"{run.label}_convergence"
        with naming(f"{stem}.csv"), open(f"{stem}.csv", "w", newline="") as file:
            rows = (
                (r.key, *row, r.order)
                for r in found
                for row in zip(r.values, r.errors, strict=True)
            )
            csv.writer(file).writerows([("key", "value", "error", "order"), *rows])
        print(f"table: {stem}.csv")
        if not args.no_plots:
            save(convergence.figure(found), Path(f"{stem}.png"), Path(f"{stem}.pdf"))
            print(f"figure: {stem}.png")
