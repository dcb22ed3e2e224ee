"""Nothing is lost: kills, signals, full disks, readers, rival runs and old files."""

import os
import resource
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import kinpde
from kinpde.runs import recorder
from tests.helpers import ROOT, SHOCK, assert_same_results, wait_for_frames

LONG = "periodic_wave --solver kinetic --no-plots --set time.end=12"
LONG += " --set time.save_every=0.1 --threads 1"
FEW = {"solver.particles": 301}
SOLVERS = [
    ("riemann_shock", "kinetic", {"domain.cells": [40]}),
    ("ptwa_relaxation", "kinetic", {}),
    ("macro_mill", "macro", {"domain.cells": [20, 30]}),
    ("ptwa_riemann", "particles", FEW),
    ("cucker_smale_1d", "mean_field_grid", {"solver.n_velocity": 40, "domain.cells": [30]}),
    ("cucker_smale_homogeneous", "bird", FEW),
    ("leaders_one_source", "topological_nanbu", FEW),
    ("leader_follower", "discrete", {"model.dt": 0.125}),
]


def stop_at_step(monkeypatch, step):
    after_step = recorder.Recorder.after_step

    def signalling(self, state, clock):
        if clock.steps == step:
            signal.raise_signal(signal.SIGTERM)
        after_step(self, state, clock)

    monkeypatch.setattr(recorder.Recorder, "after_step", signalling)


@pytest.mark.parametrize(("case", "solver", "changes"), SOLVERS)
def test_stopping_resuming_and_extending_change_no_bit(case, solver, changes, monkeypatch, cli):
    changes = changes | {
        "time.end": 2.0,
        "time.save_every": 1.0,
        "output.particles": True,
        "output.f": True,
    }
    kinpde.run(case, solver, changes, out="whole")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="--resume"):
        stop_at_step(patch, 3)
        kinpde.run(case, solver, changes | {"time.end": 1.0}, out="parts")
    assert kinpde.open(f"parts/{solver}.h5").status == "running"
    shutil.move("parts", "moved")
    Path("moved/._stray.h5").write_text("not ours")
    done = cli("case", "--resume --out moved --no-plots")
    assert "resuming from t = 0." in done.out
    assert cli("case", "moved --resume --no-plots --set time.end=2").status == 0
    assert_same_results(f"whole/{solver}.h5", f"moved/{solver}.h5")


def test_resume_starts_the_runs_that_had_not_begun_and_needs_no_input_file(monkeypatch, cli):
    np.savez("start.npz", density=np.linspace(1, 2, 50), angle=1.0)
    arguments = SHOCK, '--set initial={kind="file",path="start.npz"}'
    cli("case", *arguments, "--out whole")
    with monkeypatch.context() as patch:
        stop_at_step(patch, 2)
        assert cli("case", *arguments, "--solver kinetic --out one").status == 1
        assert cli("case", *arguments, "--out all").status == 1
    assert cli("case", "--resume --out all --no-plots").status == 0
    assert_same_results("whole/kinetic_eps1.h5", "all/kinetic_eps1.h5")
    os.remove("start.npz")
    assert cli("case", *arguments, "--solver kinetic --out one --resume").status == 0
    assert_same_results("whole/kinetic_eps0.01.h5", "one/kinetic.h5")


@pytest.mark.parametrize(
    ("change", "named"), [("model.sigma=0.3", "model.sigma"), ("time.end=2", "time.end was 4")]
)
def test_resume_refuses_other_settings(change, named, cli):
    cli("case", SHOCK)
    done = cli("case", SHOCK, "--resume --set", change)
    assert done.status == 2
    assert named in done.err


@pytest.mark.parametrize(
    ("end", "every", "times"),
    [(0.7, 0.1, np.arange(8) / 10), (0.35, 0.2, [0, 0.2, 0.35]), (0.3, 1.0, [0, 0.3])],
)
def test_stored_times_are_the_requested_ones(end, every, times):
    result = kinpde.run("riemann_shock", "macro", {"time.end": end, "time.save_every": every})[
        "macro"
    ]
    np.testing.assert_array_equal(result.time, times)


def test_kills_signals_readers_and_rivals(spawn, cli):
    path = "out/kinetic.h5"
    assert cli("case", LONG, "--out whole").status == 0
    for frames, number in (
        (3, signal.SIGKILL),
        (25, signal.SIGINT),
        (50, signal.SIGKILL),
        (75, signal.SIGTERM),
    ):
        process = spawn("case", f"{LONG} --out out --resume")
        wait_for_frames(path, frames, process)
        process.send_signal(signal.SIGSTOP)
        rival = cli("case", LONG, "--out out --force")
        assert (rival.status, "another run" in rival.err) == (2, True)
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        error = process.communicate(timeout=30)[1]
        assert number == signal.SIGKILL or (process.returncode == 1 and "checkpoint" in error)
        kept = kinpde.open(path)
        assert len(kept.time) >= frames
        np.testing.assert_array_equal(
            kept.density, kinpde.open("whole/kinetic.h5").density[: len(kept.time)]
        )
    with h5py.File(path) as notebook, xarray.open_dataset(path) as other:
        assert spawn("case", "--resume --out out --no-plots").wait() == 0
        np.testing.assert_array_equal(notebook["density"][1], other.density[1])
    assert_same_results("whole/kinetic.h5", path)


def test_a_full_disk_keeps_the_frames(spawn, cli):
    arguments = "periodic_wave --solver macro --no-plots --set time.save_every=0.1"
    cli("case", arguments, "--out whole")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2 * 10**6,) * 2)  # noqa: E731
    process = spawn("case", f"{arguments} --out out", preexec_fn=limit)
    error = process.communicate()[1]
    assert (process.returncode, error.count("\n"), "--resume" in error) == (1, 1, True)
    with h5py.File("out/macro.h5") as file:
        np.testing.assert_array_equal(file["density"], kinpde.open("whole/macro.h5").density[:4])
    assert cli("case", "--resume --out out --no-plots").status == 0
    assert_same_results("whole/macro.h5", "out/macro.h5")


@pytest.mark.parametrize(
    "message", ["newer", "truncated", "not written by kinpde", "not an HDF5 file"]
)
def test_unreadable_files_are_named_and_never_replaced(message, cli):
    cli("case", SHOCK, "--solver macro --out .")
    if message == "newer":
        with h5py.File("macro.h5", "r+") as file:
            file.attrs["format_version"] = 2
    elif message == "truncated":
        os.truncate("macro.h5", 5000)
    elif message == "not an HDF5 file":
        Path("macro.h5").write_text("notes")
    else:
        h5py.File("macro.h5", "w").close()
    before = Path("macro.h5").read_bytes()
    for done in (
        cli("post", "info macro.h5"),
        cli("case", SHOCK, "--solver macro --out . --resume"),
    ):
        assert (done.status, message in done.err) == (2, True)
    assert Path("macro.h5").read_bytes() == before


@pytest.mark.parametrize("level", ["kinetic", "macro", "particles"])
def test_format_1_opens_whole_and_extends(level, cli):
    """These files must never be regenerated: every later version has to read them."""
    for path in (ROOT / "tests/data/format1").glob(f"{level}.*"):
        shutil.copy(path, ".")
    old = kinpde.open(f"{level}.h5")
    assert (old.format_version, old.status, old.time.tolist()) == (1, "complete", [0, 0.25, 0.5])
    with h5py.File(old.path) as raw:
        for name in old.axes:
            np.testing.assert_array_equal(old[name], raw[name])
    assert {"kinetic": "f", "macro": "flux", "particles": "position"}[level] in old
    assert old.density[0].sum() * 1.25 == pytest.approx(15)
    before = old.flux
    assert (
        "resuming from t = 0.5" in cli("case", "--resume --out . --no-plots --set time.end=1").out
    )
    np.testing.assert_array_equal(kinpde.open(old.path).flux[:3], before)


@pytest.mark.parametrize("level", ["kinetic", "macro"])
def test_format_1_resumes_by_the_shipped_solvers_name(level):
    for path in (ROOT / "tests/data/format1").glob(f"{level}.*"):
        shutil.copy(path, ".")
    case = kinpde.open(f"{level}.h5").case
    stored = case["run"][0]["solver"]
    changes = {"time.end": 1.0} | {f"solver.{k}": stored[k] for k in ["n_theta"] if k in stored}
    fresh = kinpde.run(case, level, changes, out="fresh")[level]
    resumed = kinpde.run(case, level, changes, out=".", resume=True)[level]
    assert resumed.steps == fresh.steps
    np.testing.assert_allclose(resumed.density, fresh.density, rtol=0.01)


RELEASE_1_1 = ROOT / "tests/data/format1_1"
# How far from that release's own continuation each run may end, where its scheme was corrected.
CORRECTED = {"kinetic_law": 0.02, "macro_law": 0.01, "macro_walls": 0.05}


@pytest.mark.parametrize("path", sorted(RELEASE_1_1.glob("*.h5")), ids=lambda path: path.stem)
def test_files_of_release_1_1_open_whole(path):
    """These files must never be regenerated either."""
    old = kinpde.open(path)
    assert old.attrs["kinpde_version"] == "1.1.0"
    with h5py.File(path) as raw:
        for name in set(raw) - {"diagnostics"}:
            np.testing.assert_array_equal(old[name], raw[name])


@pytest.mark.parametrize("label", sorted(path.stem for path in RELEASE_1_1.glob("*.checkpoint")))
def test_checkpoints_of_release_1_1_resume(label, cli):
    for path in RELEASE_1_1.glob(f"{label}.*"):
        shutil.copy(path, ".")
    before = kinpde.open(f"{label}.h5").flux
    done = cli("case", "--resume --out . --no-plots --set time.end=1")
    assert "resuming from t = 0.5" in done.out
    result = kinpde.open(f"{label}.h5")
    np.testing.assert_array_equal(result.flux[:3], before)
    assert abs(result.diagnostics["mass_balance"][-1]) < 1e-12
    if label != "particles_law":  # Its agents now take other turns.
        expected = np.load(RELEASE_1_1 / "continued.npz")[label]
        # In that release a crowd could stick to a wall, where `macro` now lets it rebound.
        compared = result.open_fraction == 1 if label == "macro_walls" else ...
        tolerance = CORRECTED.get(label, 1e-4)
        np.testing.assert_allclose(result.flux[-1][compared], expected[compared], atol=tolerance)
