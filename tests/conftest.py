import compileall
import subprocess
import sys
from importlib import import_module
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from kinpde.runs.runner import Options, computing
from tests.helpers import ROOT

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_sessionstart():
    """The tests start hundreds of processes, which may be forbidden to keep their bytecode."""
    compileall.compile_dir(ROOT / "kinpde", quiet=2)


@pytest.fixture(autouse=True, scope="session")
def as_in_a_run():
    with computing(Options()):
        yield


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Run a command in this process. A string is split at spaces."""

    def run(verb, *arguments):
        words = [
            word for a in arguments for word in (a.split() if isinstance(a, str) else [str(a)])
        ]
        status = import_module(f"kinpde.cli.{verb}").main(words)
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def spawn():
    """Start a command in a process of its own, and make sure that it ends."""
    started = []

    def start(verb, arguments, launcher=(), **options):
        line = [*launcher, sys.executable, "-m", f"kinpde.{verb}", *arguments.split()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(line, **pipes, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
        process.stderr.close()
