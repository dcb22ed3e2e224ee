"""What all commands share: exit statuses, messages without tracebacks, and tables."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from kinpde.compute import signals
from kinpde.errors import InputError, Interrupted, Notice, RunError

if TYPE_CHECKING:
    from rich.console import Console

    from kinpde.compute.ranks import Ranks


def execute(
    parser: argparse.ArgumentParser,
    command: Callable[[argparse.Namespace], int | None],
    arguments: Sequence[str] | None,
) -> int:
    """Run a command. The status is 0 if it is done, 1 if a run or check failed, 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Greek letters must not stop an ASCII terminal.
    try:
        with signals.catching(), _printing_notices():
            return command(parser.parse_args(arguments)) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, RunError, OSError, MemoryError, KeyboardInterrupt) as error:
        if error.args or not isinstance(error, Interrupted):  # Only rank 0 words a signal.
            print(f"kinpde: {str(error) or type(error).__name__}", file=sys.stderr)
        if (
            (mpi := sys.modules.get("mpi4py.MPI"))
            and type(error) is Interrupted
            and mpi.COMM_WORLD.size > 1
        ):
            mpi.COMM_WORLD.Abort(1)  # The other ranks may be waiting for this one.
        return 2 if isinstance(error, InputError) else 1


@contextmanager
def _printing_notices() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_plainly(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, Notice):
                print(f"kinpde: notice: {message}", file=sys.stderr, flush=True)
            else:
                show(message, category, *rest, **more)

        warnings.simplefilter("always", Notice)
        warnings.showwarning = show_plainly
        yield


def exit_with(main: Callable[[], int]) -> None:
    """Make a command the whole process. Once it has ended, no signal can change its status."""
    for number in signals.NUMBERS:
        signal.signal(number, lambda *_: sys.exit("kinpde: stopped by a signal"))
    status = main()
    for number in signals.NUMBERS:
        signal.signal(number, signal.SIG_IGN)
    sys.exit(status)


def launched_ranks() -> "Ranks":
    """The ranks of this job, which must all have been given the same command."""
    from kinpde.compute.launchers import SERIAL_ADVICE
    from kinpde.compute.ranks import world

    if len(set(world().gather(tuple(sys.argv[1:])))) > 1:
        raise InputError(f"the ranks of this job were given different commands. {SERIAL_ADVICE}")
    return world()


def positive_count(text: str) -> int:
    """An argument that must be a whole number from 1."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number, at least 1")
    return int(text)


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of `kinpde.case` that `kinpde.sweep` has too."""
    add = parser.add_argument
    add(
        "--solver", action="append", metavar="NAME|FILE", help="replace the case's runs; may repeat"
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key; may repeat")
    add("--out", metavar="DIR", help="output folder (default: under results/)")
    add("--threads", type=positive_count, metavar="N", help="cores to use (default: all)")
    add("--no-plots", action="store_true", help="draw no figure")
    add("--force", action="store_true", help="compute anew, and replace the files that are there")


def console() -> "Console":
    """Standard output. Lines in a log file are never wrapped."""
    from rich.console import Console

    return Console(width=None if sys.stdout.isatty() else 500, markup=False, highlight=False)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A plain table."""
    from rich import box
    from rich.table import Column, Table

    columns = (Column(title, overflow="fold") for title in header)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*row)
    console().print(table)


RANGES = "one value, a list such as 0.1,0.2, or FIRST:LAST:COUNT"


def numbers(text: str) -> list[float]:
    """An argument that is one number, a list or a range."""
    import numpy as np

    try:
        if ":" not in text:
            return [float(item) for item in text.split(",")]
        first, last, count = text.split(":")
        if 1 <= int(count) <= 10**6:
            return [float(f"{x:.15g}") for x in np.linspace(float(first), float(last), int(count))]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} should be {RANGES}")
