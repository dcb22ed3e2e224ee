"""The wait for the compiler, on an empty cache."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

from benchmarks.timing import report

RUNS = (
    ("riemann_shock", "kinetic", 0.1),
    ("riemann_shock", "macro", 0.1),
    ("vicsek_box", "particles", 0.1),
    ("cucker_smale_2d", "nanbu", 0.02),
    ("leaders_free", "topological_nanbu", 0.02),
)


def cold_run(checkout: Path, case: str, solver: str, end: float) -> float:
    with tempfile.TemporaryDirectory() as folder:
        line = f"-m kinpde.case {case} --solver {solver} --set time.end={end} --no-plots".split()
        settings = {"NUMBA_CACHE_DIR": f"{folder}/cache", "PYTHONPATH": str(checkout.resolve())}
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, *line],
            cwd=folder,
            env=os.environ | settings,
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - began


def run(options: Namespace) -> None:
    for row in RUNS:
        report(f"{row[1]}, a first short run", cold_run(Path(__file__).parents[1], *row), "s")
