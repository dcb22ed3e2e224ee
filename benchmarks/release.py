"""Steps, first runs and memory beside the previous release, which `--previous` gives."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.first_run import RUNS, cold_run
from benchmarks.timing import report

_HERE = Path(__file__).parents[1]
_ROUNDS = 15
_PLANE = {"domain.cells": [256, 256]}
_CROWD = {"solver.particles": 10**5, "domain.upper": [100.0, 100.0], "model.radius": 1.0}
_LAW = {"model.rate": "2*flux/(1 + flux)"}
WORKS = {
    "kinetic, 256² × 32": ("periodic_wave", "kinetic", _PLANE),
    "kinetic, 800 × 32": ("riemann_shock", "kinetic", {}),
    "kinetic under a law": ("periodic_wave", "kinetic", _PLANE | _LAW),
    "kinetic among walls": ("round_arena", "kinetic", _PLANE),
    "kinetic on the sphere": ("periodic_wave", "kinetic", {"model.components": 3}),
    "macro, 400²": ("periodic_wave", "macro", {"domain.cells": [400, 400]}),
    "macro, 800": ("riemann_shock", "macro", {}),
    "10⁵ particles": ("vicsek_box", "particles", _CROWD),
    "10⁵ particles under a law": ("vicsek_box", "particles", _CROWD | _LAW),
    "nanbu, 10⁵ agents": ("cucker_smale_2d", "nanbu", {"solver.particles": 10**5}),
}
# It uses the public interface alone, so that it runs with any release.
_WORKER = """
import json, resource, sys, time, warnings
import kinpde
warnings.simplefilter("ignore")
case, solver, changes = json.loads(sys.argv[1])
simulation = kinpde.Simulation(case, solver, changes | {"time": None}, threads=1)
for _ in range(70):
    simulation.step()
for line in sys.stdin:
    began, first = time.process_time(), simulation.steps
    while time.process_time() < began + 0.1:
        simulation.step()
    seconds = (time.process_time() - began) / (simulation.steps - first)
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, flush=True)
"""


@contextmanager
def _worker(checkout: Path, work: tuple[str, str, dict]) -> Iterator[subprocess.Popen[str]]:
    line = [sys.executable, "-c", _WORKER, json.dumps(work)]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(line, cwd=folder, env=environment, text=True, **pipes) as process,
    ):
        yield process


def _turn(process: subprocess.Popen[str]) -> list[float]:
    """The time of a step, and the peak of memory so far."""
    print(file=process.stdin, flush=True)
    return list(map(float, process.stdout.readline().split()))


def _ratios(released: Path, work: tuple[str, str, dict]) -> tuple[float, float]:
    """We time the two alternately, so that the machine's load affects both equally."""
    for checkout in (_HERE, released):  # Compiling takes memory, so it is done beforehand.
        with _worker(checkout, work) as process:
            _turn(process)
    with _worker(_HERE, work) as new, _worker(released, work) as old:
        turns = [(_turn(new), _turn(old)) for _ in range(_ROUNDS + 1)][1:]
    now, then = turns[-1]
    return statistics.median(now[0] / then[0] for now, then in turns), now[1] / then[1]


def run(options: Namespace) -> None:
    if not options.previous:
        return
    for name, work in WORKS.items():
        step, memory = _ratios(options.previous, work)
        report(f"{name}: a step", step, "×", at_most=1.05)
        report("  peak memory", memory, "×", at_most=1.05)
    for row in RUNS:
        ratio = cold_run(_HERE, *row) / cold_run(options.previous, *row)
        report(f"{row[1]}: a first short run", ratio, "×", at_most=1.05)
