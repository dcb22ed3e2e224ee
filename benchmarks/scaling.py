"""MPI ranks on grids and on particles, the cost of output, and the cost model."""

import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from unittest import mock

import kinpde
from benchmarks.timing import peak_bytes, report, seconds, stepper
from kinpde.compute import threads
from kinpde.compute.blocks import best_split
from kinpde.compute.ranks import SERIAL, world
from kinpde.verify.harness import build

GRID = {"domain.cells": [512, 512]}
BAND = {"kind": "formula", "density": "0.1 + 5*exp(-((x - 40)/10)**2)", "angle": 0}
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))
LATENCY, BANDWIDTH = 2e-6, 0.5e9  # of the network that the model assumes, per rank


def _changes(work: str, share: int) -> tuple[str, str, dict]:
    """The whole problem, or one that is `share` times smaller."""
    if work == "grid":
        return "periodic_wave", "kinetic", {"domain.cells": [512 // share, 512]}
    changes = {"solver.particles": 400_000 // share, "domain.upper": [200, 200 / share]}
    changes |= {"solver.dt": 0.01} | ({"initial": BAND} if work == "band" else {})
    return "vicsek_box", "particles", changes


def _beside_each_other(work: str) -> tuple[float, float]:
    """A step of the ranks together, and one of a half on each by itself. They take turns."""
    together = stepper(kinpde.Simulation(*_changes(work, 1), threads=1)._solver, 1)
    with mock.patch("kinpde.runs.simulation.world", lambda: SERIAL):
        apart = stepper(kinpde.Simulation(*_changes(work, 2), threads=1)._solver, 1)
    times: list[list[float]] = [[], []]
    for _ in range(25):
        for step, record in zip((together, apart), times, strict=True):
            world().gather(None)
            began = time.perf_counter()
            for _ in range(5):
                step()
            record.append(max(world().gather(time.perf_counter() - began)) / 5)
    return statistics.median(times[0]), statistics.median(times[1])


def _in_a_process(work: str, share: int) -> None:
    """Print the seconds per step, the share of output in a run, or the peak bytes."""
    if work == "memory":
        changes = {"domain.cells": [share, share], "time": {"end": 0.01}}
        with tempfile.TemporaryDirectory() as folder:
            kinpde.run(
                "periodic_wave", "kinetic", changes, out=world().gather(folder)[0], threads=1
            )
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        value = 1024 * max(world().gather(int(peak[1])))
    elif work == "output":
        with tempfile.TemporaryDirectory() as folder:
            times = []
            for out in (None, None, world().gather(folder)[0]):
                simulation = kinpde.Simulation(*_changes("grid", 1), threads=1)
                began = time.perf_counter()
                simulation.record(out=out) if out else simulation.run()
                times.append(time.perf_counter() - began)
        value = 1 - times[1] / times[2]
    else:
        value = " ".join(map(str, _beside_each_other(work)))
    if world().is_root:
        print(value)


def _measured(work: str, share: int, ranks: int) -> list[float]:
    line = [MPIEXEC, "-n", str(ranks)] * (ranks > 1)
    line += [sys.executable, "-m", "benchmarks.scaling", work, str(share)]
    printed = subprocess.check_output(line, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return list(map(float, printed.split()))


def projection(cells: list[int], values: int, each: float, ranks: int = 1000) -> float:
    """The efficiency if each cut axis sends two messages of two layers, and nothing overlaps."""
    split = best_split(cells, ranks)
    block = [n / parts for n, parts in zip(cells, split, strict=True)]
    padded = math.prod(n + 4 for n in block)
    messages = sum(2 * (LATENCY + 16 * values * padded / (n + 4) / BANDWIDTH) for n in block)
    return each * values * math.prod(block) / (each * values * padded + messages)


def run(options: Namespace) -> None:
    for work, target in (("grid", 95), ("even", 85), ("band", 85)):
        ranks, apart = _measured(work, 1, 2)
        report(
            f"{work}: two ranks against two independent processes",
            100 * apart / ranks,
            "%",
            at_least=target,
        )
        if work == "grid":
            each = 2 * apart / (32 * 512**2)
    report("compute per unknown and step, with both cores busy", 1e9 * each, "ns")
    for cells, values in (
        ([4000] * 2, 32),
        ([16_000] * 2, 32),
        ([400] * 3, 194),
        ([1000] * 3, 194),
    ):
        share = projection(cells, values, each * (3 if len(cells) == 3 else 1))
        report(f"projected efficiency of {cells} × {values} on 1,000 ranks", 100 * share, "%")
    base = _measured("memory", 32, 2)[0]
    for ranks in (1, 2, 4, 8):
        size = (_measured("memory", 1024, ranks)[0] - base) * ranks / (8 * 32 * 1024**2)
        report(f"peak memory of 1024² × 32 on {ranks} ranks, times the ranks", size, "copies")
    report(
        "frames and checkpoints through rank 0 of two, share",
        100 * _measured("output", 1, 2)[0],
        "%",
    )

    def stored() -> None:
        with tempfile.TemporaryDirectory() as folder:
            kinpde.run("periodic_wave", "kinetic", GRID, out=folder, threads=2)

    def in_memory() -> None:
        with threads.limit(2):
            build("periodic_wave", "kinetic", GRID)._advance([0.5, 1.0, 1.5, 2.0])

    with_files, without = seconds(stored, in_memory, rounds=3)
    report("the same in one process", 100 * (1 - without / with_files), "%", at_most=5)
    line = "periodic_wave --solver kinetic --set time.save_every=0.05 -- --set time.end=100"
    report("peak memory of 2,000 frames above that of 40", peak_bytes(*line.split()) / 2**20, "MiB")


if __name__ == "__main__":
    _in_a_process(sys.argv[1], int(sys.argv[2]))
