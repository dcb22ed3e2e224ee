"""Real MPI jobs, on uneven splits."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import kinpde
from tests.helpers import ROOT, assert_same_results, wait_for_frames

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)


# More ranks than cores must not spin while they wait.
CROWDED = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


@pytest.fixture
def mpi(spawn):
    def run(ranks, verb, arguments):
        process = spawn(
            verb, f"{arguments} --no-plots", [MPIEXEC, "-n", str(ranks)], env=os.environ | CROWDED
        )
        out, error = process.communicate(timeout=120)
        return process.returncode, out, error

    return run


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize(
    ("case", "ranks", "tolerance"),
    [
        ("grids", 6, 1e-12),
        ("blocks", 4, 1e-11),
        ("flocks", 4, 1e-8),
        ("swarms", 2, 0),
    ],
)
def test_ranks_equal_the_serial_run_also_after_resuming_on_others(case, ranks, tolerance, mpi):
    Path("case.toml").write_text((ROOT / f"tests/data/ranks/{case}.toml").read_text())
    serial = kinpde.run("case.toml", out="serial")
    status, _, error = mpi(ranks, "case", "case.toml --out split --set time.end=1")
    assert status == 0, error
    status, out, error = mpi(
        {6: 1, 4: 2, 2: 3}[ranks], "case", "--resume --out split --set time.end=2"
    )
    assert (status, out.count("resuming from t = 1")) == (0, len(serial)), error
    for label, result in serial.items():
        assert_same_results(result.path, f"split/{label}.h5", tolerance)
        assert kinpde.open(f"split/{label}.h5").notices == result.notices


def test_the_phase_space_grid_is_distributed(mpi, cli):
    arguments = (
        "cucker_smale_1d --solver mean_field_grid --set domain.cells=[31] --set time.end=0.1"
    )
    cli("case", arguments, "--out serial --no-plots")
    assert mpi(2, "case", f"{arguments} --out split")[0] == 0
    assert_same_results("serial/mean_field_grid.h5", "split/mean_field_grid.h5", 1e-12)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_all_ranks_and_the_job_resumes(number, spawn, cli):
    arguments = "periodic_wave --solver kinetic --set time.end=8 --no-plots"
    process = spawn("case", f"{arguments} --out split", [MPIEXEC, "-n", "2"])
    wait_for_frames("split/kinetic.h5", 2, process)
    process.send_signal(number)
    error, resumed = (
        process.communicate(timeout=60)[1],
        cli("case", arguments, "--out split --resume"),
    )
    assert resumed.status == 0
    if "HYDRA" in subprocess.check_output([MPIEXEC, "--version"], text=True):  # Open MPI may kill.
        assert error.count("checkpoint") == 1
        assert "resuming from t = 0\n" not in resumed.out
    cli("case", arguments, "--out serial")
    assert_same_results("serial/kinetic.h5", "split/kinetic.h5", 1e-12)


def test_a_sweep_is_spread_over_ranks(mpi):
    status, out, _ = mpi(2, "sweep", "leader_coverage --set time.end=2 --seeds 1 --out out")
    assert (status, out.count("5 members: 5 run")) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("cucker_smale_1d --solver bird", "Use nanbu_symmetric"),
        ("riemann_shock --solver macro --set domain.cells=[5]", "use 2 ranks"),
        ("riemann_shock --solver particles --set model.radius=4", "use 2 ranks"),
    ],
)
def test_too_many_ranks_are_refused_before_any_file_is_written(arguments, words, mpi):
    status, _, error = mpi(3, "case", arguments)
    assert (status, error.count(words), os.listdir()) == (2, 1, [])


def test_an_error_on_one_rank_ends_the_job():
    Path("job.py").write_text(
        "import kinpde\n"
        "class Faulty(kinpde.Operator):\n"
        "    def advance(self, state, dt):\n"
        "        assert state.field.ranks.rank == 0, 'only rank one is broken'\n"
        "kinpde.run('riemann_shock', 'macro', operators=[Faulty()])\n"
    )
    done = subprocess.run(
        [MPIEXEC, "-n", "2", sys.executable, "job.py"], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, "only rank one is broken" in done.stderr) == (1, True)


def test_a_launcher_of_another_library_is_named(spawn):
    process = spawn("case", "riemann_shock", env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"})
    assert "do not match" in process.communicate(timeout=60)[1]
    assert (process.returncode, os.listdir()) == (2, [])
