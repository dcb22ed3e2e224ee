"""Check every solver against exact solutions, conservation laws and independent codes."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from kinpde.cli.common import execute
from kinpde.errors import InputError, suggest


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde verify", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="run the checks whose names contain one of these")
    add("--full", action="store_true", help="add the convergence studies")
    add("--list", action="store_true", help="list the checks")
    add("--out", type=Path, default=Path("results", "verify"), metavar="DIR", help="for the report")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> int:
    from kinpde.runs.runner import Options, computing
    from kinpde.verify.checks import Measurement, all_checks
    from kinpde.verify.report import cells, write_report

    checks = all_checks()
    for word in args.names:
        if not any(word in check.name for check in checks):
            raise InputError(
                f"no check is named like {word!r}. {suggest(word, [c.name for c in checks])}"
            )
    named = [check for check in checks if any(word in check.name for word in args.names or [""])]
    if args.list:
        print(*(check.name + " (--full)" * check.full for check in named), sep="\n")
        return 0
    line, results = "  {:<62} {:>16} {:>16} {:>10}  {}", {}
    print(line.format("", "measured", "expected", "tolerance", ""))
    for check in [check for check in named if args.full or not check.full] or named:
        print(check.name, flush=True)
        try:
            with computing(Options()):
                results[check.name] = list(check.measure())
        except Exception as error:  # A check that breaks has failed, and the others still count.
            results[check.name] = [Measurement(f"{type(error).__name__}: {error}", math.nan, 0, 0)]
        print(*(line.format(*cells(found)) for found in results[check.name]), sep="\n", flush=True)
    verdicts = [found.passed for measurements in results.values() for found in measurements]
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        print(f"report: {write_report(results, args.out)}")
    except OSError as error:
        print(f"no report: {args.out} cannot be written ({error.strerror}); use --out")
    print(f"{sum(verdicts)} of {len(verdicts)} measurements pass")
    return 0 if all(verdicts) else 1
