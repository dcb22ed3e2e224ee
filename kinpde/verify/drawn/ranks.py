"""Solve drawn problems on two MPI ranks, in a job of their own."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from kinpde.compute.ranks import world
from kinpde.errors import RunError
from kinpde.verify.drawn.problems import Problem
from kinpde.verify.drawn.running import Outcome, solved

_SECONDS_EACH = 20


def launcher() -> str | None:
    """The mpiexec that belongs to this Python, if MPI is installed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=path) if find_spec("mpi4py") else None


def solved_on_ranks(problems: list[Problem]) -> list[Outcome | str]:
    """Each problem's outcome, or the words with which its run stopped."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problems")
        path.write_bytes(pickle.dumps(problems))
        line = [str(launcher()), "-n", "2", sys.executable, "-m", __name__, str(path)]
        timeout = 300 + _SECONDS_EACH * len(problems)
        job = subprocess.run(line, capture_output=True, text=True, timeout=timeout)
        if job.returncode:
            raise RunError(f"the job on two ranks failed: {job.stderr[-2000:]}")
        return pickle.loads(path.read_bytes())


def _main(path: Path) -> None:
    problems = pickle.loads(path.read_bytes())
    outcomes: list[Outcome | str] = []
    with world().failing_together():
        for problem in problems:
            try:
                outcomes.append(solved(problem))
            except RunError as error:
                outcomes.append(str(error))
    if world().is_root:
        path.write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
