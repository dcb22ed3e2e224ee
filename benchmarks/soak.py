"""Stop commands at random and resume them: `python -m benchmarks.soak [STOPS] [SEED]`.

Each trial stops one command one or more times, by SIGKILL, SIGTERM, SIGINT or a full disk. After a
stop, every reported frame must be readable, and any result that is being replaced must be whole.
After the last resume, every file must open in plain h5py and equal an unbroken run bit for bit.
Serial commands are forked from this process, so that the stops fall in the work and not in imports.
"""

import io
import os
import random
import re
import resource
import select
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

import kinpde
from kinpde.__main__ import main
from kinpde.cli import report
from kinpde.runs import ledger

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
STOPS = ("SIGKILL", "SIGTERM", "SIGINT", "full disk")

_PATIENCE = 90  # seconds, after which a command counts as hung


@dataclass(frozen=True)
class Trial:
    """A command, and the setting by which the results that it may replace differ."""

    name: str
    line: str
    other: str
    weight: float = 1.0
    ranks: int = 1


_SHOCK = "case riemann_shock --set domain.cells=[200] --set output.f=true --set time.end=1.5"
_FEW = "--set solver.particles=400 --set time.end=1 --set time.save_every=0.25"
_SWEEP = "--set solver.particles=80 --set time.end=10 --set sweep.seeds=1"
TRIALS = [
    Trial("grids", f"{_SHOCK} --no-plots", "model.sigma=0.5", 4),
    Trial("grids with a figure", _SHOCK, "model.sigma=0.5", 0.3),
    Trial("flock", f"case ptwa_riemann --solver particles {_FEW} --no-plots", "seed=7", 2),
    Trial("swarm", f"case flock_merge --solver bird {_FEW} --no-plots", "seed=7", 2),
    Trial("a case's sweep", f"case leader_coverage {_SWEEP} --no-plots", "model.noise=1", 1),
    Trial(
        "sweep on two cores",
        f"sweep leader_coverage {_SWEEP} --no-plots --threads 2",
        "model.noise=1",
        0.2,
    ),
    Trial("two ranks", f"{_SHOCK} --no-plots", "model.sigma=0.5", 0.2, 2),
]


def _child(words: list[str], pipe: int, largest: int, ranks: int) -> None:
    os.setsid()
    for stream in (1, 2):
        os.dup2(pipe, stream)
    sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1)
    if largest:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest, largest))
    if ranks > 1:
        os.execv(MPIEXEC, [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "kinpde", *words])
    report._SECONDS_BETWEEN_LINES = 0, 30  # Report every frame.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(1))
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    status = main(words + ["--threads", "1"] * ("--threads" not in words))
    os._exit(status)


def _kill_all(pid: int) -> None:
    """Launchers put their ranks into sessions of their own, so the tree is followed down."""
    children = [
        int(n)
        for path in Path(f"/proc/{pid}/task").glob("*/children")
        for n in path.read_text().split()
    ]
    os.kill(pid, signal.SIGKILL)
    for child in children:
        with suppress(OSError):
            _kill_all(child)


def launch(line: str, ranks: int, stop: str = "", after: float = 0) -> tuple[int, str, float]:
    """The status, the output, and the seconds that it took in all or after the signal."""
    reading, writing = os.pipe()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM] * (ranks == 1))
    if not (pid := os.fork()):
        try:
            _child(line.split(), writing, int(after) if stop == "full disk" else 0, ranks)
        finally:
            traceback.print_exc()
            os._exit(99)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.close(writing)
    if stop.startswith("SIG"):
        time.sleep(after)
        with suppress(OSError):
            _kill_all(pid) if stop == "SIGKILL" else os.kill(pid, getattr(signal, stop))
    began = time.perf_counter()
    with os.fdopen(reading, "rb", 0) as pipe:
        output = ""
        while select.select([pipe], [], [], _PATIENCE)[0] and (more := pipe.read(2**16)):
            output += more.decode(errors="replace")
    if time.perf_counter() - began > _PATIENCE:
        _kill_all(pid)
        raise AssertionError(f"{line} hangs after {stop or 'no stop'}: {output}")
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), output, time.perf_counter() - began


def contents(folder: Path) -> dict[str, dict[str, np.ndarray]]:
    """Every dataset of every result, as plain h5py reads it. Timings are left out."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for path in sorted(folder.rglob("*.h5")):
        with h5py.File(path) as file:
            names: list[str] = []
            file.visit(names.append)
            kept = [n for n in names if isinstance(file[n], h5py.Dataset) and "wall" not in n]
            found[str(path.relative_to(folder))] = {n: file[n][()] for n in kept}
            assert file.attrs.get("status", "complete") == "complete", path
    return found


def _check_reported_frames(folder: Path, output: str, whole: dict, old: dict | None) -> None:
    for label, reported in dict(re.findall(r"^(\S+): saved t = (\S+)", output, re.M)).items():
        result = kinpde.open(next(folder.glob(f"replacing-*/{label}.h5"), folder / f"{label}.h5"))
        assert result.time[-1] >= float(reported), (label, reported)
        np.testing.assert_array_equal(
            result.density, whole[f"{label}.h5"]["density"][: len(result.time)]
        )
    for name in old or ():
        if not name.endswith("sweep.h5"):
            density = kinpde.open(folder / name).density
            assert any(np.array_equal(density, one[name]["density"]) for one in (old, whole)), name


def soak(stops: int, seed: int, trials: list[Trial] = TRIALS) -> Counter:
    """Raise at the first fault, and otherwise count what was done."""
    rng, done, known = random.Random(seed), Counter(), {}
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        while done["stops"] < stops:
            (trial,) = rng.choices(trials, [trial.weight for trial in trials])
            if trial not in known:
                known[trial] = _unbroken(trial, top / f"old{len(known)}", top / f"new{len(known)}")
            _try(trial, top / "work", rng, done, *known[trial])
    return done


def _unbroken(trial: Trial, old: Path, new: Path) -> tuple[Path, dict, dict, float, int]:
    with redirect_stdout(io.StringIO()):  # This also loads the kernels, for the forks to inherit.
        line = f"{trial.line} --set {trial.other} --out {old} --threads 1"
        assert main(line.split()) == 0
    status, output, seconds = launch(f"{trial.line} --out {new}", trial.ranks)
    assert status == 0, output
    largest = max(path.stat().st_size for path in new.rglob("*.h5"))
    return old, contents(old), contents(new), seconds, largest


def _try(
    trial: Trial,
    folder: Path,
    rng: random.Random,
    done: Counter,
    source: Path,
    old: dict,
    whole: dict,
    seconds: float,
    size: int,
) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if forced := rng.random() < 0.5:
        shutil.copytree(source, folder)
    first = line = f"{trial.line} --out {folder}" + " --force" * forced
    # MPI's own files in shared memory would hit a limit on the size of files.
    for stop in [*rng.choices(STOPS[: 3 if trial.ranks > 1 else 4], k=rng.randint(1, 5)), ""]:
        after = rng.uniform(1000, size) if stop == "full disk" else rng.uniform(0, seconds)
        status, output, waited = launch(line, trial.ranks, stop, after)
        context = trial.name, line, stop, after, status, output
        assert "Traceback" not in output or trial.ranks > 1, context
        assert status in (0, 1) or stop == "SIGKILL" or (stop and trial.ranks > 1), context
        assert stop or status == 0, context
        _check_reported_frames(folder, output, whole, old if forced else None)
        if status:
            done.update(["stops", stop, trial.name, "with --force"][: 3 + forced])
        if status and stop in ("SIGTERM", "SIGINT"):
            done["slowest exit in ms"] = max(done["slowest exit in ms"], round(1000 * waited))
        # A command that was stopped before the folder heard of it has changed nothing.
        heard = [c for c in ledger.remembered(folder) if c not in ledger.remembered(source)]
        if heard:
            repeat = first.replace(" --force", "") + rng.choice(["", " --resume"])
            line = rng.choice([repeat, f"case --resume --out {folder} --no-plots"])
    np.testing.assert_equal(contents(folder), whole, err_msg=str(context))
    assert not list(folder.rglob("*.journal")), context


if __name__ == "__main__":
    count, seed = map(int, [*sys.argv[1:], *[1000, 0][len(sys.argv) - 1 :]])
    for what, number in soak(count, seed).most_common():
        print(f"{what:<24} {number}")
