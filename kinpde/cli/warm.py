"""Compile the kernels that cases need into the cache, before a batch job or for an image."""

import argparse
import time
import warnings
from collections.abc import Sequence

from kinpde.cli.common import execute


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde warm", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="NAME|FILE.toml", help="default: all shipped")
    parser.add_argument("--solver", action="append", metavar="NAME|FILE", help="may repeat")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> None:
    from kinpde.case.plan import load_case
    from kinpde.case.settings import shipped
    from kinpde.compute.jit import cache_folder
    from kinpde.errors import InputError, Notice
    from kinpde.runs.simulation import Simulation

    if cache_folder() is None:
        raise InputError("no cache can be written; set NUMBA_CACHE_DIR to a folder of yours")
    for name in args.cases or shipped("case"):
        began = time.perf_counter()
        for run in load_case(name).runs(args.solver):
            # The case may be far too large for the machine that warms its cache.
            cells, count = run.problem.domain.cells, getattr(run.recipe, "particles", 0)
            small: dict[str, object] = {"solver.particles": min(count, 20_000)} if count else {}
            if cells:
                small["domain.cells"] = [min(n, (512, 64, 12)[len(cells) - 1]) for n in cells]
            with warnings.catch_warnings(action="ignore", category=Notice):
                try:
                    simulation = Simulation(run.changed(small).table())
                except InputError:
                    simulation = Simulation(run.table())
                for _ in range(2):
                    simulation.step()
                simulation.record(simulation.time)
        print(f"{name}: {time.perf_counter() - began:.1f} s", flush=True)
    print(f"cache: {cache_folder()}")
