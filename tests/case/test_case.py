"""The command and the Python interface: running, reusing, refusing."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray

import kinpde
from kinpde.case.plan import load_case
from kinpde.case.settings import shipped
from kinpde.core.splitting import Solver
from kinpde.core.state import Clock
from kinpde.post.figures import plot
from kinpde.runs.own_code import OwnCode
from tests.helpers import ROOT, SHOCK, assert_same_results


def test_the_main_job(cli):
    done = cli("case", "riemann_shock")
    folder = Path("results/riemann_shock")
    assert done.status == 0
    assert "left" in done.out
    assert (folder / "riemann_shock.png").stat().st_size > 10_000
    rows = [line.split() for line in done.out.splitlines()[-4:]]
    assert [row[0] for row in rows] == [
        "macro",
        "kinetic_eps1",
        "kinetic_eps0.1",
        "kinetic_eps0.01",
    ]
    assert float(rows[1][2]) > 4 * float(rows[2][2]) > 16 * float(rows[3][2])
    result = kinpde.open(rows[3][-1])
    assert (result.status, result.format_version, result.density.shape) == ("complete", 1, (9, 800))
    assert result.flux.shape == (9, 800, 2)


def small(case, solver):
    """Settings that shrink a case to a few steps on a few cells."""
    (run,) = load_case(case).runs(solver)
    if not run.problem.time:
        return {"solver.lams": [1.0, 2.0], "solver.alphas": [1.0, 2.0]}
    step = 1.0 if solver == "discrete" else 0.02
    changes = {
        "time.end": 2 * step,
        "time.save_every": step,
        "domain.cells": [8, 6, 5][: run.problem.domain.ndim],
    }
    return changes | ({"solver.particles": 200} if run.recipe.level == "particle" else {})


@pytest.mark.filterwarnings("ignore::kinpde.Notice")  # The grids are far too coarse.
@pytest.mark.parametrize("case", shipped("case"))
def test_every_case_runs_with_every_solver_listed_for_it(case):
    loaded, results = load_case(case), {}
    solvers = loaded.fitting_solvers()
    assert {entry["solver"] for entry in loaded.table["run"]} <= set(solvers)
    assert loaded.runs()
    for solver in solvers:
        if case == "band" and "macro" in solver:  # The gas between bands has no mean direction.
            with pytest.raises(kinpde.InputError, match="ordering threshold"):
                kinpde.run(case, solver, small(case, solver))
            continue
        results |= kinpde.run(case, solver, small(case, solver))
        with xarray.open_dataset(results[solver].path) as data:
            assert data.attrs["status"] == "complete"
            assert not [axis for axis in data.dims if axis not in data.coords]
            if "density" in data:
                assert np.isfinite(data.density).all()
                assert data.flux.dims == (*data.density.dims, "component")
        with xarray.open_dataset(results[solver].path, group="diagnostics") as series:
            assert list(series.dims) == ["time"]
            assert abs(series.get("mass_balance", np.zeros(1))).max() < 1e-12
    assert plot(dict(list(results.items())[-2:]), snapshots=1).axes


def test_list_and_show(cli):
    lines = {line.split()[0]: line.split()[1:] for line in cli("case", "--list").out.splitlines()}
    assert {"particles", "kinetic", "macro"} <= set(lines["riemann_shock"])
    assert "macro" not in lines["mill"]
    assert cli("case", "vortex --show").out == (ROOT / "cases/vortex.toml").read_text(
        encoding="utf-8"
    )


def test_reuse_force_and_the_stored_case(cli):
    assert "reused" not in cli("case", SHOCK).out
    path = Path("results/riemann_shock/macro.h5")
    before = path.read_bytes()
    assert cli("case", SHOCK).out.count("reused") == 4
    refused = cli("case", SHOCK, "--set model.sigma=0.3")
    assert refused.status == 2
    assert "model.sigma was 0.2 and is now 0.3" in refused.err
    assert path.read_bytes() == before
    Path("again.toml").write_text(kinpde.open(path).attrs["case"])
    assert cli("case", "again.toml --no-plots").status == 0
    assert_same_results(path, "results/again/macro.h5")
    assert cli("case", SHOCK, "--set model.sigma=0.3 --force").status == 0
    assert kinpde.open(path).case["model"]["sigma"] == 0.3


def test_set_wins_over_runs_and_reaches_the_recipes_that_have_the_key():
    results = kinpde.run(
        "riemann_shock",
        set={"model.epsilon": 2, "solver.n_theta": np.int64(24), "domain": {"cells": (20,)}},
    )
    assert {result.case["model"]["epsilon"] for result in results.values()} == {2.0}
    assert results["kinetic_eps1"].case["run"][0]["solver"]["n_theta"] == 24


def test_solver_files_are_found_from_the_case_file(cli):
    Path("study").mkdir()
    Path("study/coarse.toml").write_text('level = "macro"\norder = 1\n')
    text = cli("case", "periodic_wave --show").out.replace(
        'solver = "macro"', 'solver = "coarse.toml"'
    )
    Path("study/mine.toml").write_text(text, encoding="utf-16")
    results = kinpde.run("study/mine.toml", set={"domain.cells": [8, 8]})
    assert results["macro"].case["run"][0]["solver"]["order"] == 1


REFUSALS = [
    ("riemann_shok", "Did you mean 'riemann_shock'"),
    ("missing.toml", "no such case file"),
    ("riemann_shock --solver kinetik", "Did you mean 'kinetic'"),
    ("riemann_shock --set model.sigm=1", "model.sigm: unknown key. Did you mean 'sigma'"),
    ("riemann_shock --set modle.sigma=1", "Did you mean 'model'"),
    ("riemann_shock --set solver.ntheta=16", "Did you mean 'n_theta'"),
    ("riemann_shock --solver macro --set solver.n_theta=16", "solver.n_theta: unknown key"),
    ("riemann_shock --set model.name=viscek", "Did you mean 'vicsek'"),
    ("riemann_shock --set model.sigma", "KEY=VALUE"),
    ("riemann_shock --set model.sigma=nan", "model.sigma = nan: should be a finite"),
    ("riemann_shock --set model.sigma=true", "model.sigma = True"),
    ("riemann_shock --set model.epsilon=-1", "model.epsilon = -1: should be greater than or"),
    ("riemann_shock --solver particles --set model.epsilon=0", "particles have no such limit"),
    ("riemann_shock --solver kinetic_implicit --set model.epsilon=0", "have no such limit"),
    ("riemann_shock --set initial.left.density=-1", "initial.left.density = -1"),
    ("riemann_shock --set initial.position=11", "initial.position = 11"),
    ("riemann_shock --set domain.cells=[8,8]", "cells = [8, 8] needs one entry per axis"),
    ("riemann_shock --set domain.upper=[-1]", "must exceed"),
    ('riemann_shock --set domain.boundary=["reflecting"]', "Did you mean 'reflect'"),
    ("riemann_shock --set time.save_every=1e-9", "time.save_every"),
    ("riemann_shock --set solver.cfl=1.5", "solver.cfl = 1.5"),
    (
        "ptwa_relaxation --solver kinetic --set model.alpha=0.15 --set solver.n_theta=44",
        "solver.n_hermite = 12: is too few",
    ),
    ("riemann_shock --set solver.dt=0.1", "solver.dt = 0.1: is unstable"),
    ("relaxation --solver kinetic_explicit --set solver.dt=0.05", "solver.dt = 0.05: is unstable"),
    ("riemann_shock --set model.sigma=0.01", "solver.n_theta = 32: too few angles for model.sigma"),
    ("riemann_shock --solver kinetic_implicit --set model.sigma=0.02", "model.sigma = 0.02"),
    ("periodic_wave --set domain.cells=[1e6,1e6]", "GiB of memory"),
    ("riemann_shock --solver nanbu", "does not fit"),
    ("ptwa_riemann --solver kinetic_implicit", "does not fit"),
    ('riemann_shock --set figure.panels=["densty"]', "Did you mean 'density'"),
    ("vicsek_box --set model.radius=0", "model.radius = 0"),
    ("vicsek_box --set model.radius=51", "exceeds half a periodic side"),
    ("vicsek_box --set solver.dt=2", "too large for the alignment rate"),
    ("macro_mill --set solver.pressure=0.01", "not hyperbolic"),
    ("ptwa_riemann --set model.lam=0", "model.lam = 0"),
    ("ptwa_gci --set solver.m=1e6 --set solver.n=1e6", "truncation"),
    ("mill --set solver.dt=0.02", "must not exceed model.epsilon"),
    ("mill --set solver.particles=1", "at least two"),
    (
        "flock_merge --set solver.form=rejection --set model.cucker_smale.strength=2",
        "solver.rate_bound",
    ),
    (
        "flock_merge --set solver.form=rejection --set solver.rate_bound=0.5 "
        "--set model.cone={p1=0.5,stochastic=true}",
        "rate_bound",
    ),
    ("mill --set model.cone={p1=0.2,p2=0.5}", "p2 = 0.5 must not exceed p1"),
    ("mill --solver mean_field_mc --set solver.particles=50", "solver.partners = 50"),
    ("cucker_smale_1d --set solver.max_speed=2", "solver.max_speed = 2"),
    ("leaders_free --set model.topological_mass=1.5", "model.topological_mass = 1.5"),
    ("leaders_free --set solver.subsample=1e6", "exceeds solver.particles"),
    ("leaders_free --set solver.subsample=50", "holds no neighbour"),
    ("leaders_free --set model.leaders.switching.to_leader=200", "to_leader = 200: rate × Δt"),
    ("leaders_one_source --set model.leaders.switching.lower=0.9", "must not exceed upper"),
    ("leader_follower --set model.leaders.capacity=-1", "model.leaders.capacity = -1"),
    ("leader_follower --set model.leaders.count=-1", "model.leaders.count = -1"),
    ("leader_follower --set model.leaders.success=1.1", "model.leaders.success = 1.1"),
    ("leader_follower --set model.leaders.placement=gird", "Did you mean 'grid'"),
    ("leader_follower --set time.end=1.2", "multiple of model.dt"),
]


@pytest.mark.parametrize(("arguments", "message"), REFUSALS)
def test_bad_input_is_refused_by_name_before_any_file(arguments, message, cli):
    done = cli("case", arguments)
    assert done.status == 2
    assert message in done.err
    assert done.err.count("\n") == 1
    assert not os.listdir()


class Poison(kinpde.Operator):
    def __init__(self, attribute):
        self.attribute, self.time = attribute, 0.0

    def advance(self, state, dt):
        self.time += dt
        if 0.75 < self.time < 0.75 + dt * 1.01:
            getattr(state, self.attribute)[3] = np.nan


@pytest.mark.parametrize(
    ("case", "solver", "attribute", "place"),
    [
        ("riemann_contact", "kinetic", "f", "the cell at x = "),
        ("riemann_contact", "macro", "density", "the cell at x = "),
        ("vortex", "particles", "velocity", "particle "),
        ("leaders_free", "topological_nanbu", "position", "particle "),
    ],
)
def test_a_run_that_goes_nonfinite_stops_and_keeps_its_frames(case, solver, attribute, place):
    changes = {"time.save_every": 0.5, "time.end": 2.0} | (
        {"solver.particles": 300} if "part" in place else {}
    )
    with pytest.raises(kinpde.RunError, match=rf"not finite by t = (0\.\d+|1) .* first in {place}"):
        kinpde.run(case, solver, changes, out=".", operators=[Poison(attribute)])
    result = kinpde.open(f"{solver}.h5")
    assert (result.status, result.time.tolist()) == ("failed", [0, 0.5])
    assert np.isfinite(result.density).all()


class Decay(kinpde.Operator):
    def __init__(self, rate):
        self.rate = rate

    def advance(self, state, dt):
        state.f[...] *= np.exp(-self.rate * dt)


def test_own_operators_run_and_count_as_settings():
    arguments = "periodic_wave", "kinetic", {"domain.cells": [8, 8]}
    mass = kinpde.run(*arguments, operators=[Decay(0.5)])["kinetic"].diagnostics["mass"]
    assert mass[-1] / mass[0] == pytest.approx(np.exp(-1))
    kinpde.run(*arguments, operators=[Decay(0.5)])
    with pytest.raises(kinpde.InputError, match="operators was"):
        kinpde.run(*arguments, operators=[Decay(0.6)])


def test_own_code_is_told_apart_however_it_holds_its_values():
    def holders(rate):
        class Base(kinpde.Operator):
            _rate = rate

            def advance(self, state, dt):
                pass

        class Derived(Base):
            pass

        return (
            Derived(),
            Decay(partial(max, rate)),
            Decay(Decay(rate).advance),
            Decay(lambda *, r=rate: r),
        )

    for first, same, other in zip(holders(1), holders(1), holders(2), strict=True):
        digests = [OwnCode(operators=[operator]).digests() for operator in (first, same, other)]
        assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize(
    "wrong",
    [
        {"operators": [Decay]},
        {"initial": "a.csv"},
        {"set": ["a=1"]},
        {"resume": True, "force": True},
    ],
)
def test_wrong_arguments_are_refused(wrong):
    with pytest.raises(kinpde.InputError, match=next(iter(wrong))):
        kinpde.run("relaxation", **wrong)
    assert not os.listdir()


def test_a_result_never_mixes_two_runs():
    old = kinpde.run("relaxation", "kinetic")["kinetic"]
    np.testing.assert_array_equal(old.read("f", slice(None, None, -3)), old.f[::-3])
    kinpde.run("relaxation", "kinetic", {"initial.density": 7}, force=True)
    with pytest.raises(kinpde.InputError, match="replaced"):
        old.read("density")


class Shear(kinpde.Operator):
    def __init__(self, row, sign, max_dt):
        self.row, self.sign, self.max_dt = row, sign, max_dt

    def advance(self, state, dt):
        state[self.row] += self.sign * dt * state[1 - self.row]


class Pair(list):
    finished = False

    def before_step(self, dt):
        pass


@pytest.mark.parametrize(("splitting", "order"), [("lie", 1), ("strang", 2)])
def test_splitting_has_its_order_and_lands_on_the_times(splitting, order):
    errors = []
    for dt in (0.01, 0.005):
        solver = Solver(Pair([1.0, 0.0]), [Shear(0, -1, dt), Shear(1, 1, 1.0)], splitting)
        clock = Clock()
        for target in (0.3, 0.7, 1.0):
            while clock.time < target:
                solver.step(clock, target)
        assert (clock.time, clock.steps) == (1.0, round(1 / dt))
        errors.append(np.hypot(solver.state[0] - np.cos(1), solver.state[1] - np.sin(1)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, rel=0.05)


def python(program, **options):
    return subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True, **options
    )


def test_help_and_list_load_no_heavy_library():
    python(
        "import sys; from kinpde.__main__ import main; main(['case', '--list'])\n"
        "assert not {'numba', 'matplotlib', 'scipy', 'h5py'} & set(sys.modules)"
    )


def test_a_second_run_compiles_nothing():
    kinpde.run("riemann_shock", set={"domain.cells": [20]})
    python(
        "import kinpde, numba.core.event as event\n"
        "with event.install_recorder('numba:compile') as seen:\n"
        "    kinpde.run('riemann_shock', out='b')\n"
        "assert not seen.buffer"
    )


def test_using_kinpde_changes_no_global_setting():
    python(
        "import logging, os, signal, warnings, matplotlib, matplotlib.figure\n"
        "import h5py, numba, pydantic, pyfftw, scipy.integrate, scipy.ndimage, numpy\n"
        "def settings(): return (list(warnings.filters), logging.root.level,\n"
        "    list(logging.root.handlers), dict.copy(matplotlib.rcParams),\n"
        "    dict(os.environ), numpy.geterr(), signal.getsignal(2))\n"
        "before = settings()\n"
        "import kinpde; kinpde.post.plot(kinpde.run('riemann_shock', set={'domain.cells': [20]}))\n"
        "assert [a == b for a, b in zip(before, settings())] == [True] * 7"
    )


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Files in place of the folders stop even a privileged user from writing there.
    for name in ("kinpde", "cases", "solvers"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (
        tmp_path / "kinpde/__pycache__",
        tmp_path / "home",
        tmp_path / f"kinpde-{os.getuid()}",
    ):
        blocked.touch()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    program = "import kinpde; kinpde.run('riemann_shock', 'macro')"
    python(
        f"{program}\nfrom kinpde.compute import jit; assert jit.cache_folder() is None",
        env=environment,
    )
