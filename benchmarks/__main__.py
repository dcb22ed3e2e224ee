"""Run the benchmarks on two threads. A peer that is not given or installed is left out."""

import argparse
import platform
from importlib import import_module
from pathlib import Path

NAMES = ("accuracy", "kinetic", "macro", "shock_speeds", "flocks", "gci", "scaling", "swarms")
NAMES += (
    "topological",
    "laws",
    "walls",
    "sphere",
    "data",
    "tracks",
    "first_run",
    "release",
    "open_questions",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)"
)
parser.add_argument("--vicsek-macro", type=Path, help="a built MacroVic_2D")
parser.add_argument("--vicsek-microflat", type=Path, help="a built MicroVic_flat")
parser.add_argument("--sisyphe-python", type=Path, help="a Python that has SiSyPHE")
parser.add_argument("--released", type=Path, help="a checkout of release 1.0.0")
parser.add_argument("--previous", type=Path, help="a checkout of release 1.1.0")
options = parser.parse_args()
for unknown in set(options.names) - set(NAMES):
    parser.error(f"unknown benchmark {unknown!r}")
print(f"{platform.machine()}, Python {platform.python_version()}")
for name in options.names or NAMES:
    print(name, flush=True)
    import_module(f"benchmarks.{name}").run(options)
