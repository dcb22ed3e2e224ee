"""Growth rates of small waves on a case's homogeneous equilibrium, or a phase diagram of them."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kinpde.cli.common import RANGES, execute, numbers, positive_count, print_table
from kinpde.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde stability", description=__doc__)
    add = parser.add_argument
    add("case", metavar="NAME|FILE.toml")
    add("--solver", default="kinetic", metavar="NAME|FILE", help="kinetic (default) or macro")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key; may repeat")
    add("--k", action="append", type=numbers, metavar="KX,KY", help="a wave vector; may repeat")
    add("--vary", action="append", default=[], metavar="KEY=VALUES", help=f"give two: {RANGES}")
    add("--out", metavar="DIR", help="output folder (default: under results/)")
    add("--threads", type=positive_count, metavar="N", help="cores to use (default: all)")
    add("--no-plots", action="store_true", help="draw no figure")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> None:
    import numpy as np

    from kinpde.analysis import figures
    from kinpde.analysis.diagram import phase_diagram
    from kinpde.analysis.growth import analysed_run, stability
    from kinpde.case.plan import load_case
    from kinpde.case.settings import parse_assignments, split_assignment
    from kinpde.compute import threads
    from kinpde.post.exports import write_columns
    from kinpde.post.figures import save

    changes, folder = (
        parse_assignments(args.set),
        Path(args.out or Path("results", load_case(args.case).name)),
    )
    if not args.vary:
        found = stability(args.case, args.solver, changes, args.k)
        kx, ky = np.pad(found.k, [(0, 0), (0, 1)]).T[:2]
        columns = {"kx": kx, "ky": ky, "growth": found.growth.real, "imaginary": found.growth.imag}
        print(
            f"about the density {found.density:g}, angle {found.angle:g}, order {found.order:.10g}"
        )
        # Of the default waves, the fastest in each direction.
        parts = np.arange(len(kx)).reshape(len(kx) if args.k else 3, -1)
        shown = [part[found.growth.real[part].argmax()] for part in parts]
        print_table(
            ["kx", "ky", "Re s", "Im s"],
            ([f"{round(v[n], 13):.10g}" for v in columns.values()] for n in shown),
        )
        stem, figure = "stability", found.figure
    else:
        try:
            axes = {key: numbers(text) for key, text in map(split_assignment, args.vary)}
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--vary: {error}") from None
        if len(axes) != 2:
            raise InputError("a phase diagram needs --vary for exactly two keys")
        first = {key: values[len(values) // 2] for key, values in axes.items()}
        run = analysed_run(args.case, args.solver, changes | first)
        diagram = phase_diagram(run, axes, args.k, args.threads or threads.available())
        grids = np.meshgrid(*axes.values(), indexing="ij")
        values = [*grids, diagram.order, diagram.growth, *np.moveaxis(diagram.k, -1, 0)]
        columns = {
            k: v.ravel()
            for k, v in zip([*axes, "order", "growth", "kx", "ky"], values, strict=True)
        }
        counts = (
            diagram.growth > figures.GROWING,
            diagram.growth <= figures.GROWING,
            np.isnan(diagram.growth),
        )
        print_table(["unstable", "stable", "refused"], [[str(count.sum()) for count in counts]])
        if diagram.reason:
            print(f"the first refusal: {diagram.reason}")
        stem, figure = "phase_diagram", lambda: figures.phases(diagram)
    print(f"table: {write_columns(folder / f'{stem}.csv', columns)}")
    if not args.no_plots:
        save(figure(), folder / f"{stem}.png", folder / f"{stem}.pdf")
        print(f"figure: {folder / stem}.png")
