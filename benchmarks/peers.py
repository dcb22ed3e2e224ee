"""Time other programs that are already built or installed."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def fortran_step(
    binary: Path, parameters: str, values: Callable[[int], dict[int, object]], steps: int
) -> float:
    """Seconds per step of one of Motsch's programs, from runs of two lengths, so set-up cancels.

    The parameter files beside the binary are copied. `values(steps)` replaces some of the values in
    the file `parameters`, counted from 0 without its comment lines.
    """

    def run(steps: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            work = Path(folder, "bin")
            work.mkdir()
            Path(folder, "data").mkdir()
            for path in binary.parent.glob("PARAMETER*.txt"):
                shutil.copy(path, work)
            lines = (work / parameters).read_text().splitlines()
            places = [n for n, line in enumerate(lines) if re.match(r"[^#\s]", line)]
            for index, value in values(steps).items():
                lines[places[index]] = str(value)
            (work / parameters).write_text("\n".join(lines) + "\n")
            began = time.perf_counter()
            subprocess.run([binary.resolve()], cwd=work, check=True, stdout=subprocess.DEVNULL)
            return time.perf_counter() - began

    return (min(run(2 + steps) for _ in range(2)) - min(run(2) for _ in range(2))) / steps


_SISYPHE = """
import time, torch
from sisyphe import models
torch.set_num_threads(2)
position = {side} * torch.rand({count}, 2, dtype=torch.float64)
velocity = torch.nn.functional.normalize(torch.randn({count}, 2, dtype=torch.float64))
model = models.{model}
times = []
for _ in range(6):
    began = time.perf_counter()
    model.update()
    times.append(time.perf_counter() - began)
print(sorted(times[1:])[2])
"""


def sisyphe_step(python: Path, model: str, count: int, side: float) -> float:
    """Seconds per step of a SiSyPHE model on the CPU, in double precision and in its own Python."""
    program = _SISYPHE.format(model=model, count=count, side=side)
    return float(
        subprocess.check_output([python, "-c", program], stderr=subprocess.DEVNULL).split()[-1]
    )


_RELEASED = """
import json, sys, time
from kinpde.case.runner import Options, computing
from kinpde.splitting import Clock, integrate
from kinpde.verify.harness import build, observe
case, solver, changes, threads, end = json.loads(sys.argv[1])
with computing(Options(threads=threads)):
    built, clock = build(case, solver, changes), Clock()
    for line in sys.stdin:
        if not end:
            built.step(clock, 1e6 * built.max_dt)
            print(0, flush=True)
            continue
        built, began = build(case, solver, changes), time.perf_counter()
        integrate(built, [end])
        density = observe(built)["density"].tolist()
        print(json.dumps([time.perf_counter() - began, density]), flush=True)
"""


@contextmanager
def released(
    checkout: Path, case: str, solver: str, changes: dict, threads: int = 2, end: float = 0
) -> Iterator[Callable[[], Any]]:
    """Work for release 1.0.0, in a process of its own: one step.

    With `end` it is a whole run, which returns its seconds after set-up and its density.
    """
    line = [sys.executable, "-c", _RELEASED, json.dumps([case, solver, changes, threads, end])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(line, cwd=checkout, **pipes) as process:

        def work() -> Any:
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield work
