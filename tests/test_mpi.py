"""Real MPI jobs, on uneven splits."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import kinpde
from tests.helpers import assert_same_results, wait_for_frames

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)

CASE = """
seed = 3
model = { name = "vicsek", sigma = 0.3, epsilon = 0.5, radius = 4.5 }
domain = { lower = [0, 0], upper = [10, 10], cells = [11, 7], boundary = ["periodic", "reflect"] }
initial = { kind = "wave", density_amplitude = 0.5, angle_amplitude = 1 }
time = { end = 2, save_every = 1 }
output.f = true
run = [
  { label = "periodic", solver = "kinetic" },
  { label = "nonlocal", solver = "kinetic", set = { solver.nonlocal = true } },
  { label = "walls", solver = "kinetic", set = { solver.nonlocal = true, domain.boundary = ["reflect", "outflow"] } },
  { label = "open", solver = "kinetic_implicit", set = { domain.boundary = ["outflow", "periodic"] } },
  { label = "curved", solver = "kinetic", set = { model = { name = "ptwa", lam = 1, alpha = 0.6 } } },
  { label = "line", solver = "kinetic", set = { solver.nonlocal = true, domain = { lower = [0], upper = [10], cells = [23], boundary = ["outflow"] } } },
  { label = "macro", solver = "macro", set = { model.potential = { centre = [5, 5], radius = 2 } } },
  { label = "path", solver = "macro_path", set = { domain.boundary = ["outflow", "reflect"] } },
]
"""  # noqa: E501


@pytest.fixture
def mpi(spawn):
    def run(ranks, verb, arguments):
        process = spawn(verb, f"{arguments} --no-plots", [MPIEXEC, "-n", str(ranks)])
        out, error = process.communicate(timeout=120)
        return process.returncode, out, error

    return run


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_equal_the_serial_run_also_after_resuming_on_others(ranks, mpi):
    Path("case.toml").write_text(CASE)
    serial = kinpde.run("case.toml", out="serial")
    assert mpi(ranks, "case", "case.toml --out split --set time.end=1")[0] == 0
    status, out, _ = mpi(ranks % 3 + 1, "case", "--resume --out split --set time.end=2")
    assert (status, out.count("resuming from t = 1")) == (0, len(serial))
    for label, result in serial.items():
        assert_same_results(result.path, f"split/{label}.h5", 1e-12)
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


def test_a_solver_that_is_not_distributed_says_so(mpi):
    status, _, error = mpi(2, "case", "vicsek_box")
    assert (status, error.count("not distributed"), os.listdir()) == (2, 1, [])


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
