"""What a batch user meets: forced reruns, signals, locks, limits, caches and launchers."""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import kinpde
from kinpde.case.plan import load_case
from kinpde.cli import report
from kinpde.compute import cgroups, jit, memory, numba_private, ranks, threads
from kinpde.runs import recorder
from kinpde.store import transaction
from kinpde.store.locks import exclusive
from kinpde.sweep import pool
from tests.helpers import ROOT, SHOCK, assert_same_results

LABELS = ("macro", "kinetic_eps1", "kinetic_eps0.1", "kinetic_eps0.01")


def sigmas(folder):
    return [kinpde.open(f"{folder}/{label}.h5").case["model"]["sigma"] for label in LABELS]


def signal_in(patch, owner, name, when=lambda *_: True):
    original, sent = getattr(owner, name), []

    def signalling(*args, **more):
        if not sent and when(*args):
            sent.append(signal.raise_signal(signal.SIGTERM))
        return original(*args, **more)

    patch.setattr(owner, name, signalling)


def last_frame_of(label):
    return lambda self, state, clock, last: last and self._setup.run.label == label


class Broken(kinpde.Operator):
    def advance(self, state, dt):
        state.density[0] = np.nan


def test_a_forced_rerun_that_fails_keeps_the_old_result():
    arguments = "riemann_shock", "macro", {"domain.cells": [20]}
    before = kinpde.run(*arguments, out=".")["macro"].path.read_bytes()
    with pytest.raises(kinpde.RunError):
        kinpde.run(*arguments, out=".", force=True, operators=[Broken()])
    assert Path("macro.h5").read_bytes() == before
    kinpde.run(*arguments, out=".", force=True)
    assert sorted(p.name for p in Path().rglob("macro.*")) == ["macro.checkpoint", "macro.h5"]


@pytest.mark.parametrize(
    "again", ["--resume --out out --no-plots", f"{SHOCK} --out out --set model.sigma=0.5"]
)
def test_a_stopped_forced_rerun_never_mixes_settings(again, cli, monkeypatch):
    cli("case", SHOCK, "--out out")
    cli("case", SHOCK, "--out whole --set model.sigma=0.5")
    with monkeypatch.context() as patch:
        signal_in(patch, recorder.Recorder, "at_frame", last_frame_of(LABELS[1]))
        done = cli("case", SHOCK, "--out out --force --set model.sigma=0.5")
    assert (done.status, LABELS[2] in done.out, sigmas("out")) == (1, False, [0.2] * 4)
    done = cli("case", again)
    assert (done.status, done.out.count("reused"), sigmas("out")) == (0, 2, [0.5] * 4)
    for label in LABELS:
        assert_same_results(f"out/{label}.h5", f"whole/{label}.h5")
    assert not list(Path("out").glob("replacing*"))


def test_a_kill_at_any_move_of_a_replacement_is_finished_by_resume(cli, monkeypatch):
    cli("case", SHOCK, "--out out")
    move, copies = Path.replace, []

    def copying(self, target):
        if "replacing" in str(self):
            copies.append(shutil.copytree("out", f"killed{len(copies)}"))
        return move(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying)
        cli("case", SHOCK, "--out out --force --set model.sigma=0.5")
    assert len(copies) == 8
    for copy in copies:
        assert cli("case", "--resume --no-plots --out", copy).out.count("reused") == 4
        assert sigmas(copy) == [0.5] * 4
        assert len(list(Path(copy).rglob("*.checkpoint"))) == len(list(Path(copy).glob("*.h5")))


def test_resume_carries_on_a_cases_forced_sweep(cli, monkeypatch):
    small = "leader_coverage --set solver.particles=60 --set time.end=2 --set sweep.seeds=1"
    small += " --no-plots --threads 1 --out out"
    cli("case", small)
    with monkeypatch.context() as patch:
        signal_in(
            patch, recorder.Recorder, "at_frame", lambda self, *_: "members" in str(self._file)
        )
        assert cli("case", small, "--force --set model.noise=1").status == 1
    assert cli("case", "out --resume --no-plots --threads 1").status == 0
    members = list(Path("out/sweep/members").rglob("*.h5"))
    assert [kinpde.open(path).case["model"]["noise"] for path in members] == [1] * 5


def test_a_signal_while_drawing_ends_the_command_and_leaves_no_broken_figure(cli, monkeypatch):
    from matplotlib.backends.backend_pdf import PdfFile

    with monkeypatch.context() as patch:
        signal_in(patch, PdfFile, "finalize")
        assert cli("case", "riemann_shock --set domain.cells=[20] --out out").status == 1
    assert not list(Path("out").glob("*.pdf*"))
    assert cli("case", "out --resume").status == 0
    assert Path("out/riemann_shock.pdf").exists()


def test_a_signal_that_a_library_swallows_still_counts(cli, monkeypatch):
    def swallowing(*_):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(report, "conclude", swallowing)
    assert cli("case", SHOCK).status == 1


def test_a_signal_while_compiling_ends_the_command_at_once(cli):
    Path("job.py").write_text(
        "import signal, sys, numba.core.event as event\n"
        "from kinpde.__main__ import main\n"
        "class Stopper(event.Listener):\n"
        "    begun = 0\n"
        "    def on_start(self, e):\n"
        "        self.begun += 1\n"
        "        assert self.begun <= 3, 'compiling went on'\n"
        "        if self.begun == 3: signal.raise_signal(signal.SIGTERM)\n"
        "    def on_end(self, e): pass\n"
        "event.register('numba:compile', Stopper())\n"
        "sys.exit(main('case riemann_shock --out out'.split()))\n"
    )
    cold = os.environ | {"NUMBA_CACHE_DIR": "cold"}
    done = subprocess.run([sys.executable, "job.py"], env=cold, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), "--resume" in done.stderr) == (1, 1, True)
    assert cli("case", "riemann_shock --out out --resume --no-plots").status == 0


def test_a_kill_at_each_write_of_a_commit_leaves_a_file_that_h5py_reads(monkeypatch):
    arguments = "riemann_shock", "macro", {"domain.cells": [12], "time.end": 0.5}
    write, copies = transaction.Transaction._write_at, []

    def dying(self, offset, view):
        if view:  # Half of this write lands, and the disk is copied as a kill would leave it.
            write(self, offset, view[: len(view) // 2])
            if self._journal.exists() or len(copies) % 8 == 0:
                shutil.copytree("whole", f"killed{len(copies)}")
            copies.append(Path(f"killed{len(copies)}"))
        write(self, offset, view)

    with monkeypatch.context() as patch:
        patch.setattr(transaction.Transaction, "_write_at", dying)
        whole = kinpde.run(*arguments, out="whole")["macro"]
    assert sum((copy / "macro.h5.journal").exists() for copy in copies) > 20
    for copy in filter(Path.exists, copies):
        if (path := copy / "macro.h5").exists():
            kept = kinpde.open(path)
            np.testing.assert_array_equal(kept.flux, whole.flux[: len(kept.time)])
        kinpde.run(*arguments, out=copy, resume=True)
        with h5py.File(path) as file:
            assert (file.attrs["status"], list(copy.glob("*.journal"))) == ("complete", [])
            np.testing.assert_array_equal(file["flux"], whole.flux)


def test_a_durable_commit_syncs_each_stage_before_the_next(monkeypatch):
    Path("file").write_bytes(b"old")
    events, write = [], transaction.Transaction._write_at
    monkeypatch.setattr(
        os, "fsync", lambda fd: events.append(Path(os.readlink(f"/proc/self/fd/{fd}")).name)
    )
    with transaction.Transaction(Path("file"), "r+") as file:
        file.write(b"newer")
        monkeypatch.setattr(
            transaction.Transaction, "_write_at", lambda *a: (events.append("patch"), write(*a))
        )
        file.commit(durable=True)
    assert events == ["file", "file.journal", Path.cwd().name, "patch", "file"]


def test_no_open_file_is_moved_and_uname_is_not_needed(monkeypatch):
    move = os.replace

    def as_on_windows(source, target):
        held = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        assert not held & {os.path.realpath(source), os.path.realpath(target)}
        move(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.delattr(os, "uname")
    for force in (False, True):
        assert kinpde.run("relaxation", "kinetic", force=force)["kinetic"].status == "complete"


def without(*_):
    raise OSError(errno.ENOSYS, "not implemented")


def test_without_flock_another_lock_serves_and_without_any_there_is_a_notice(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", without)
    rival = "import fcntl; fcntl.lockf(open('.a.lock', 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with exclusive(Path("a")) as locked:
        assert locked
        assert subprocess.run([sys.executable, "-c", rival], capture_output=True).returncode
    monkeypatch.setattr(fcntl, "lockf", without)
    with pytest.warns(kinpde.Notice, match="takes no locks"):
        assert len(kinpde.run("relaxation", "kinetic")["kinetic"].notices) == 1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": "2147483648",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm/job_7",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "2147483648",
                "cpu,cpuacct/slurm/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/slurm/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
            },
        ),
    ],
)
def test_a_jobs_own_limits_count_and_ranks_share_them(membership, files, monkeypatch, cli):
    for name, text in {"self": membership, **{f"mount/{k}": v for k, v in files.items()}}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", Path("self"))
    monkeypatch.setattr(cgroups, "_MOUNT", Path("mount"))
    assert (memory.capacity(), threads.available()) == (2**31, 1)
    assert "this job has 2 GiB" in cli("case", "periodic_wave --set domain.cells=[4000,4000]").err
    monkeypatch.setattr(ranks.SERIAL, "on_node", 4)
    assert memory.capacity() == 2**29


@pytest.mark.parametrize("gigabytes, workers", [(1.5, 1), (3, 2), (99, 4)])
def test_a_sweep_runs_as_many_members_as_fit(monkeypatch, gigabytes, workers):
    """One f has 2,000² × 32 doubles, or a gigabyte."""
    monkeypatch.setattr(memory, "shared_capacity", lambda: gigabytes * 2**30)
    runs = load_case("periodic_wave").runs("kinetic", {"domain.cells": [2000, 2000]})[:1] * 4
    assert pool._room_for(runs) == workers


KERNEL = "from kinpde.compute.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
USE = "import tiny; print(tiny.double({}), len(tiny.double.stats.cache_hits))"


def use_kernel(*values, before=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
    lines = ([sys.executable, "-c", before + USE.format(value)] for value in values)
    started = [
        subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, text=True) for line in lines
    ]
    return [process.communicate()[0].split() for process in started]


def test_processes_share_a_cold_cache_and_a_bad_one_means_compiling():
    Path("tiny.py").write_text(KERNEL)
    assert [out[0] for out in use_kernel(3, 1.5, 3, 1.5)] == ["6", "3.0"] * 2
    assert use_kernel(3, 1.5) == [["6", "1"], ["3.0", "1"]]
    cut, flipped = Path("cache").rglob("*.nbc")
    os.truncate(cut, 100)
    flipped.write_bytes(flipped.read_bytes().replace(b"ELF", b"EFL"))
    assert use_kernel(3, 1.5) == [["6", "0"], ["3.0", "0"]]
    assert use_kernel(3) == [["6", "1"]]


def test_without_numbas_private_cache_the_public_one_serves():
    assert numba_private.attach_cache(jit.kernel(without), Path("here"))
    Path("tiny.py").write_text(KERNEL)
    hidden = "import numba.core.caching as c; del c.InTreeCacheLocator; "
    assert [use_kernel(3, before=hidden) for _ in range(2)] == [[["6", "0"]], [["6", "1"]]]


def test_an_untested_numba_is_left_unpatched_and_gives_the_same_result():
    script = """
import numba
numba.__version__ = "9.0.0"
import kinpde
from kinpde.compute import numba_private
assert not numba_private.ONLY_LINKED and not numba_private.attach_cache(None, None)
simulation = kinpde.Simulation("relaxation", "particles", {"solver.particles": 50})
simulation.step()
print(repr(float(simulation.diagnostics["polarisation"])))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").resolve())}
    unpatched = subprocess.check_output([sys.executable, "-c", script], env=environment)
    simulation = kinpde.Simulation("relaxation", "particles", {"solver.particles": 50})
    simulation.step()
    assert float(unpatched) == pytest.approx(simulation.diagnostics["polarisation"], abs=1e-13)


def test_only_one_file_uses_numbas_private_names():
    using = [
        p.name for p in (ROOT / "kinpde").rglob("*.py") if "numba.core" in p.read_text("utf-8")
    ]
    assert using == ["numba_private.py"]


@pytest.mark.parametrize(
    ("environment", "status", "said"),
    [
        ({"NUMBA_DISABLE_JIT": "1"}, 2, "NUMBA_DISABLE_JIT is set"),
        ({"SLURM_STEP_NUM_TASKS": "4"}, 0, "KINPDE_SERIAL=1"),
        ({"OMPI_COMM_WORLD_SIZE": "4", "KINPDE_SERIAL": "1"}, 0, ""),
    ],
)
def test_the_environment_gets_one_line(environment, status, said, spawn):
    process = spawn("case", f"{SHOCK} --solver macro", env=os.environ | environment)
    error = process.communicate()[1]
    assert (process.returncode, error.count("\n"), said in error) == (status, bool(said), True)


def test_a_short_soak():
    quick = "[trial for trial in TRIALS if trial.weight >= 1]"
    line = f"from benchmarks.soak import *; print(soak(15, 1, {quick})['stops'])"
    done = subprocess.run([sys.executable, "-c", line], cwd=ROOT, capture_output=True, text=True)
    assert (done.stderr, int(done.stdout) >= 15) == ("", True)


def test_a_forced_sweep_whose_member_failed_is_finished_by_repeating_it(cli, monkeypatch):
    line = "leader_coverage --set time.end=2 --set sweep.seeds=1 --no-plots --threads 1"
    assert cli("case", line, "--set model.noise=1").status == 0
    with monkeypatch.context() as patch:
        patch.setattr("kinpde.sweep.pool.carry_out", None)
        assert cli("case", line, "--force").status == 1
    assert cli("case", line).status == 0
    members = list(Path("results/leader_coverage/sweep/members").glob("*.h5"))
    assert {kinpde.open(path).case["model"]["noise"] for path in members} == {0.2}
