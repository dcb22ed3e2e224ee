"""Print the macroscopic coefficients of a model, as a table or as JSON."""

import argparse
import itertools
import json
from collections.abc import Sequence

from kinpde import coefficients
from kinpde.cli.common import RANGES, execute, numbers, print_table


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde coefficients", description=__doc__)
    models = parser.add_subparsers(dest="model", required=True)
    vicsek = models.add_parser("vicsek", help="alignment with angular noise")
    ptwa = models.add_parser("ptwa", help="alignment by curvature control")
    for model, flags in ((vicsek, ["--sigma"]), (ptwa, ["--lam", "--alpha"])):
        for flag in flags:
            model.add_argument(flag, type=numbers, nargs="+", required=True, help=RANGES)
        model.add_argument("--json", action="store_true", help="print a list of JSON objects")
    vicsek.add_argument(
        "--components", type=int, choices=[2, 3], default=2, help="3: on the sphere"
    )
    ptwa.add_argument("--m", type=int, help="highest Fourier mode (default: chosen)")
    ptwa.add_argument("--n", type=int, help="highest Hermite degree (default: chosen)")
    ptwa.add_argument("--tolerance", type=float, default=1e-12, help="for the chosen truncation")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> None:
    names = ["c1", "c2", "pressure"]
    if args.model == "vicsek":
        points = [{"sigma": sigma} for sigma in itertools.chain(*args.sigma)]
        found = [coefficients.vicsek(point["sigma"], args.components) for point in points]
    else:
        pairs = itertools.product(itertools.chain(*args.lam), itertools.chain(*args.alpha))
        points = [{"lam": lam, "alpha": alpha} for lam, alpha in pairs]
        truncation = {"m": args.m, "n": args.n, "tolerance": args.tolerance}
        found = [coefficients.ptwa(point["lam"], point["alpha"], **truncation) for point in points]
        names += ["psi_sin", "m", "n", "error"]
    rows = [
        p | {name: getattr(c, name) for name in names} for p, c in zip(points, found, strict=True)
    ]
    if args.json:
        print(json.dumps(rows, indent=1))
    else:
        cells = (
            [f"{v:.1e}" if k == "error" else f"{v:.12g}" for k, v in row.items()] for row in rows
        )
        print_table(list(rows[0]), cells)
