"""Describe, plot, animate, compare or export result files."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kinpde import post
from kinpde.cli.common import execute, positive_count, print_table
from kinpde.errors import InputError
from kinpde.post.figures import save


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde post", description=__doc__)
    subparsers, verbs = parser.add_subparsers(required=True, metavar="VERB"), {}
    for action in (_info, _plot, _animate, _compare, _export):
        name = action.__name__.lstrip("_")
        verbs[name] = subparsers.add_parser(name, help=action.__doc__, description=action.__doc__)
        verbs[name].add_argument("files", nargs="+", type=Path, metavar="FILE.h5")
        verbs[name].set_defaults(action=action)
    for name in ("plot", "animate", "compare", "export"):
        what = "folder" if name == "export" else "file"
        verbs[name].add_argument(
            "--out", type=Path, help=f"output {what} (default: beside the first file)"
        )
    for name in ("plot", "animate"):
        verbs[name].add_argument(
            "--panel", action="append", help="such as density or map; may repeat"
        )
    verbs["plot"].add_argument(
        "--time", type=float, help="draw the nearest frame (default: the last)"
    )
    verbs["plot"].add_argument(
        "--snapshots", type=positive_count, help="draw maps at so many times"
    )
    verbs["animate"].add_argument("--fps", type=float, default=10, help="pictures per second")
    verbs["compare"].add_argument("--field", choices=["density", "flux"], default="density")
    verbs["export"].add_argument("--format", choices=["csv", "vtk"], default="csv")
    return execute(parser, lambda args: args.action(args), arguments)


def _target(args: argparse.Namespace, ending: str) -> Path:
    return args.out or args.files[0].with_name(args.files[0].stem + ending)


def _info(args: argparse.Namespace) -> None:
    """what each file holds and how it was made"""
    for path in args.files:
        found = post.info(path)
        case, datasets, series = found.pop("case"), found.pop("datasets"), found.pop("diagnostics")
        print_table(
            ["file", found.pop("path")], [(key, str(value)) for key, value in found.items()]
        )
        axes = [(k, ", ".join(f"{axis} {n}" for axis, n in v.items())) for k, v in datasets.items()]
        print()
        print_table(["dataset", "axes"], axes)
        print()
        print_table(["diagnostic", "last value"], [(k, f"{v:.8g}") for k, v in series.items()])
        print(f"\n{case}")


def _plot(args: argparse.Namespace) -> None:
    """draw the runs in one figure"""
    save(post.plot(args.files, args.panel, args.time, args.snapshots), _target(args, "_plot.png"))
    print(_target(args, "_plot.png"))


def _animate(args: argparse.Namespace) -> None:
    """write a .gif, or an .mp4 where ffmpeg exists"""
    print(post.animate(args.files, _target(args, ".gif"), args.panel, args.fps))


def _compare(args: argparse.Namespace) -> None:
    """relative distances from the first run over time, and an overlay"""
    found = post.compare(args.files, args.field)
    rows = [
        (name, f"{time:g}", *(f"{norm[name][n]:.3e}" for norm in (found.l1, found.l2, found.max)))
        for name in found.l1
        for n, time in enumerate(found.time)
    ]
    print_table([f"from {next(iter(found.results))}", "t", "L¹", "L²", "max"], rows)
    save(found.figure(), _target(args, "_compare.png"))
    print(_target(args, "_compare.png"))


def _export(args: argparse.Namespace) -> None:
    """write CSV tables, or a time series for ParaView"""
    if args.out and len({path.stem for path in args.files}) < len(args.files):
        raise InputError("files of the same name would overwrite each other's exports; drop --out")
    for path in args.files:
        print(*post.export(path, args.format, args.out), sep="\n")
