"""The homogeneous equilibria of a case's law over the density, and which are stable."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kinpde.cli.common import RANGES, execute, numbers, print_table


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde equilibria", description=__doc__)
    add = parser.add_argument
    add("case", metavar="NAME|FILE.toml")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key; may repeat")
    add("--density", type=numbers, help=f"{RANGES} (default: up to twice the case's)")
    add("--out", metavar="DIR", help="output folder (default: under results/)")
    add("--no-plots", action="store_true", help="draw no figure")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> None:
    import numpy as np

    from kinpde.analysis.branches import equilibria
    from kinpde.case.plan import load_case
    from kinpde.case.settings import parse_assignments
    from kinpde.post.exports import write_columns
    from kinpde.post.figures import save

    found = equilibria(args.case, parse_assignments(args.set), args.density)
    densities = np.unique(found.density)
    stride = max(1, len(densities) // 10) if len(densities) > 20 else 1
    shown = np.flatnonzero(np.isin(found.density, densities[stride - 1 :: stride]))
    rows = (
        (f"{found.density[n]:.6g}", f"{found.order[n]:.10f}", "yes" if found.stable[n] else "no")
        for n in shown
    )
    print_table(["density", "order", "stable"], rows)
    for density in found.transitions:
        print(f"a branch begins or ends at the density {density:.8g}")
    folder = Path(args.out or Path("results", load_case(args.case).name))
    columns = {"density": found.density, "order": found.order, "stable": found.stable}
    print(f"table: {write_columns(folder / 'equilibria.csv', columns)}")
    if not args.no_plots:
        save(found.figure(), folder / "equilibria.png", folder / "equilibria.pdf")
        print(f"figure: {folder / 'equilibria.png'}")
