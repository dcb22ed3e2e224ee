"""Importing long tracks against pandas, and their MSD against trackpy, if it is installed."""

import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas
import pyarrow
from pyarrow import csv

import kinpde
from benchmarks.timing import report

_AGENTS = 10_000
_FRAMES = 1000
# Each runs in a process of its own, first on a tiny file, so that imports count for neither.
_MEASURED = """
import re, sys, time
{imports}
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
for path in sys.argv[1:]:
    before = peak()
    began = time.perf_counter()
    {work}
print(time.perf_counter() - began, peak() - before)
"""
_OURS = _MEASURED.format(
    imports="from kinpde.cli.post import main", work="assert main(['import', path, '--force']) == 0"
)
_PANDAS = _MEASURED.format(imports="import pandas", work="pandas.read_csv(path)")


def _write_walks(path: Path, agents: int, frames: int, life: int) -> None:
    """Random walks, of which so many are in view at once, each for `life` frames."""
    steps = np.random.default_rng(0).normal(size=(frames, agents, 2))
    steps[0] *= 100
    frame, slot = np.mgrid[:frames, :agents].reshape(2, -1)
    x, y = steps.cumsum(axis=0).round(6).reshape(-1, 2).T
    columns = {"frame": frame, "particle": slot + agents * (frame // life), "x": x, "y": y}
    csv.write_csv(pyarrow.table(columns), path)


def _measured(program: str, *paths: Path) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", program, *map(str, paths)])
    return list(map(float, printed.splitlines()[-1].split()))


def _against_trackpy(path: Path) -> None:
    import trackpy

    table = pandas.read_csv(path)
    began = time.perf_counter()
    theirs = trackpy.emsd(table, 1, 1, max_lagtime=_FRAMES - 1)
    middle = time.perf_counter()
    ours = kinpde.post.observe(path.with_suffix(".h5"), "msd")
    ratio = (middle - began) / (time.perf_counter() - middle)
    report("  their MSD at all lags, faster than trackpy.emsd", ratio, "×", at_least=10)
    report("  the largest relative difference", np.abs(ours.value[1:] / theirs - 1).max())


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tiny = Path(folder, "tiny.csv")
        path = Path(folder, "tracks.csv")
        _write_walks(tiny, 1000, 60, 60)
        _measured(_OURS, tiny)  # It may compile.
        for name, agents, life in (("long", _AGENTS, _FRAMES), ("ten-frame", 100, 10)):
            _write_walks(path, agents, _AGENTS * _FRAMES // agents, life)
            turns = [
                (_measured(_OURS, tiny, path), _measured(_PANDAS, tiny, path)) for _ in range(3)
            ]
            ratio = statistics.median(ours[0] / theirs[0] for ours, theirs in turns)
            numbers = 8 * 4 * _AGENTS * _FRAMES
            report(f"importing 10⁷ rows of {name} tracks, against pandas", ratio, "×", at_most=1.5)
            report(
                "  memory, against that of the numbers", turns[0][0][1] / numbers, "×", at_most=3
            )
            size = path.with_suffix(".h5").stat().st_size
            report("  the result's size, against that of the numbers", size / numbers, "×")
            if name == "long" and importlib.util.find_spec("trackpy"):
                _against_trackpy(path)
