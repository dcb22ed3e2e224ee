"""Real MPI jobs, on uneven splits."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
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


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
def test_ranks_read_their_own_blocks_of_a_start_and_know_it_as_the_same_data(mpi, cli):
    rng = np.random.default_rng(0)
    fields = {"density": 1 + rng.random((7, 9)), "angle": rng.random((7, 9))}
    np.savez("fields.npz", **fields)
    np.savez_compressed("packed.npz", **fields)
    np.savez("f.npz", f=np.asfortranarray(1 + rng.random((7, 9, 32))))
    earlier = {"domain.cells": [7, 9], "time": {"end": 0.5}, "output.f": True}
    kinpde.run("periodic_wave", "kinetic", earlier, out=".")
    runs = [
        f'{{ label = "{solver}_{n}", solver = "{solver}", '
        f'set = {{ initial = {{ kind = "file", path = "{path}" }} }} }}'
        for n, path in enumerate(["fields.npz", "packed.npz", "f.npz", "kinetic.h5"])
        for solver in ("kinetic", "macro", "particles")
    ]
    Path("case.toml").write_text(
        'model = { name = "vicsek", sigma = 0.3, epsilon = 0.5, radius = 1 }\n'
        "domain = { lower = [0, 0], upper = [10, 10], cells = [7, 9], "
        'boundary = ["periodic", "periodic"] }\n'
        "time = { end = 0.2, save_every = 0.1 }\nsolver.particles = 500\n"
        "output.particles = true\n"
        f"run = [{', '.join(runs)}]\n"
    )
    status, _, error = mpi(4, "case", "case.toml --out split --set time.end=0.1")
    assert status == 0, error
    resumed = cli("case", "case.toml --out split --resume --no-plots")
    assert resumed.out.count("resuming from t = 0.1") == len(runs), resumed.err
    for label, result in kinpde.run("case.toml", out="serial").items():
        assert_same_results(result.path, f"split/{label}.h5", 1e-11)


def test_checkpoints_of_format_1_resume_on_three_ranks(mpi, cli):
    for folder in ("serial", "split"):
        shutil.copytree(ROOT / "tests/data/format1", folder)
    cli("case", "--resume --out serial --no-plots --set time.end=1")
    status, out, error = mpi(3, "case", "--resume --out split --set time.end=1")
    assert (status, out.count("resuming from t = 0.5")) == (0, 3), error
    for level in ("kinetic", "macro", "particles"):
        assert_same_results(f"serial/{level}.h5", f"split/{level}.h5", 1e-11)


def test_a_simulation_is_stepped_looked_at_and_changed_on_all_ranks():
    Path("job.py").write_text(
        "import numpy, kinpde\n"
        "from kinpde.compute.ranks import world\n"
        "seen = []\n"
        "for solver in ('kinetic', 'macro', 'particles'):\n"
        "    own = {'solver.particles': 500} if solver == 'particles' else {}\n"
        "    own |= {'domain.cells': [9, 7], 'model.radius': 1}\n"
        "    sim = kinpde.Simulation('periodic_wave', solver, own)\n"
        "    for sigma in (0.3, 0.4, 0.5):\n"
        "        sim.step()\n"
        "        seen += [*sim.density.flat, *sim.flux.flat, sim.diagnostics['mass']]\n"
        "        sim.set({'model.sigma': sigma})\n"
        "numpy.save(f'{world().rank}_of_{world().size}', seen)\n"
    )
    for launcher in ([], [MPIEXEC, "-n", "3"]):
        line = [*launcher, sys.executable, "job.py"]
        subprocess.run(line, check=True, timeout=120, env=os.environ | CROWDED)
    for rank in range(3):
        np.testing.assert_allclose(np.load(f"{rank}_of_3.npy"), np.load("0_of_1.npy"), atol=1e-11)


def test_a_killed_rank_ends_the_job_and_it_resumes(spawn, cli):
    arguments = "vicsek_box --solver particles --set solver.particles=20000 --no-plots"
    arguments += " --set time={end=3,save_every=0.1} --set solver.dt=0.005"
    own_number = ["sh", "-c", 'echo $$ > "$$.pid"; exec "$0" "$@"']
    process = spawn("case", f"{arguments} --out split", [MPIEXEC, "-n", "2", *own_number])
    wait_for_frames("split/particles.h5", 3, process)
    os.kill(max(int(path.stem) for path in Path().glob("*.pid")), signal.SIGKILL)
    process.communicate(timeout=60)
    kept = kinpde.open("split/particles.h5")
    before = kept.density
    assert process.returncode and kept.status != "complete"
    assert cli("case", arguments, "--out split --resume").status == 0
    resumed = kinpde.open("split/particles.h5")
    np.testing.assert_array_equal(resumed.density[:3], before[:3])
    assert resumed.status == "complete" and len(resumed.time) == 31
    assert np.isfinite(resumed.read("position", -1)).sum() == 2 * 20_000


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


def test_ranks_join_under_a_launcher_that_sets_no_size():
    if "HYDRA" not in subprocess.check_output([MPIEXEC, "--version"], text=True):
        pytest.skip("only MPICH's launcher has this option")
    script = "from kinpde.compute.ranks import world; assert world().size == 2"
    line = [MPIEXEC, "-pmi-port", "-n", "2", sys.executable, "-c", script]
    assert subprocess.run(line, timeout=60).returncode == 0
