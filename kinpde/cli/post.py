"""Describe, plot, animate, compare, measure or export result files, or import tracks."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kinpde import post
from kinpde.cli.common import execute, positive_count, print_table
from kinpde.errors import InputError
from kinpde.post.figures import save
from kinpde.post.observables import MEASURES
from kinpde.store.reader import Result


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde post", description=__doc__)
    subparsers, verbs = parser.add_subparsers(required=True, metavar="VERB"), {}
    for action in (_info, _plot, _animate, _compare, _observe, _export, _import):
        name = action.__name__.lstrip("_")
        verbs[name] = subparsers.add_parser(name, help=action.__doc__, description=action.__doc__)
        if name == "observe":
            verbs[name].add_argument("name", choices=MEASURES, metavar="|".join(MEASURES))
        kind = "FILE" if name == "import" else "FILE.h5"
        verbs[name].add_argument("files", nargs="+", type=Path, metavar=kind)
        verbs[name].set_defaults(action=action)
    for name in ("plot", "animate", "compare", "observe", "export", "import"):
        what = "folder" if name in ("export", "observe") else "file"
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
    add = verbs["observe"].add_argument
    add("--start", type=float, default=0.0, metavar="TIME", help="leave out earlier frames")
    add("--reach", type=float, help="the largest distance, or the link of a cluster")
    add("--bins", type=positive_count, default=50, help="of distance (default: 50)")
    add("--fields", action="store_true", help="measure particles by their binned fields")
    add = verbs["import"].add_argument
    add("--case", metavar="NAME|FILE.toml", help="take the domain from this case")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="of initial or domain")
    add("--force", action="store_true", help="replace a result that is there")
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
    _refuse_namesakes(args)
    for path in args.files:
        print(*post.export(path, args.format, args.out), sep="\n")


def _refuse_namesakes(args: argparse.Namespace) -> None:
    if args.out and len({path.stem for path in args.files}) < len(args.files):
        raise InputError("files of the same name would overwrite each other's exports; drop --out")


def _observe(args: argparse.Namespace) -> None:
    """measure an observable with its error, as a table and a figure"""
    _refuse_namesakes(args)
    options = {key: getattr(args, key) for key in ("start", "reach", "bins", "fields")}
    for path in args.files:
        found = post.observe(path, args.name, **options)
        stem = (args.out or path.parent) / f"{path.stem}_{args.name}"
        save(found.figure(), Path(f"{stem}.png"), Path(f"{stem}.pdf"))
        print(*found.lines(), found.to_csv(f"{stem}.csv"), f"{stem}.png", sep="\n")


def _import(args: argparse.Namespace) -> None:
    """turn each tracking file into a result file, or with --out all of them into one"""
    from kinpde.case.settings import parse_assignments
    from kinpde.runs.importing import import_tracks

    changes = parse_assignments(args.set)
    for paths in [args.files] if args.out else [[path] for path in args.files]:
        out = args.out or paths[0].with_suffix(".h5")
        result: Result = import_tracks(paths, out, args.case, changes, args.force)
        print(f"read {result.attrs['read']}\n{out}")
