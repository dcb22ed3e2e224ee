"""A simulation in memory: stepping, looking, changing, recording, and a user's own classes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy import special

import kinpde
from kinpde import Simulation
from kinpde.coefficients.torque_gci import torque_coefficients
from tests.helpers import ALIGNED, assert_same_results, line

pytestmark = pytest.mark.filterwarnings("ignore::kinpde.Notice")
SHORT = {"time": {"end": 0.4, "save_every": 0.2}}
LINE, FEW = SHORT | {"domain.cells": [40]}, {"solver.particles": 300}
RUNS = [
    *(("riemann_shock", name, LINE) for name in ("kinetic", "macro", "macro_path")),
    ("riemann_shock", "kinetic", LINE | {"solver.nonlocal": True}),
    ("riemann_shock", "kinetic_implicit", LINE),
    ("riemann_shock", "kinetic_explicit", LINE | {"model.epsilon": 1}),
    ("riemann_shock", "particles", LINE | FEW),
    ("ptwa_riemann", "kinetic", LINE),
    ("ptwa_riemann", "particles", LINE | FEW),
    ("relaxation", "kinetic", SHORT),
    ("macro_mill", "macro", {"time": {"end": 2, "save_every": 1}, "domain.cells": [16, 16]}),
    ("cucker_smale_1d", "mean_field_grid", LINE | {"solver.n_velocity": 20}),
    *(("cucker_smale_1d", name, SHORT | FEW) for name in ("nanbu", "nanbu_symmetric", "bird")),
    *(("cucker_smale_1d", name, SHORT | FEW) for name in ("direct", "mean_field_mc")),
    *(("leaders_free", f"topological_{name}", SHORT | FEW) for name in ("direct", "nanbu")),
    ("leader_follower", "discrete", {"time": {"end": 4, "save_every": 2}}),
]
every_solver = pytest.mark.parametrize("run", RUNS, ids=lambda run: "-".join(run[:2]))


class Idle(kinpde.Operator):
    def advance(self, state, dt):
        pass


@every_solver
def test_stepping_and_looking_equal_the_stored_run_and_so_does_an_idle_operator(run):
    stepped, whole, idle = Simulation(*run), Simulation(*run), Simulation(*run, operators=[Idle()])
    while stepped.time < run[2]["time"]["end"]:
        stepped.step()
        assert np.isfinite(stepped.flux).all()
    whole.run()
    idle.run()
    recorded = Simulation(*run).record()
    assert not os.listdir()
    (stored,) = kinpde.run(*run).values()
    for found in (stepped, whole, idle):
        assert (found.time, found.steps) == (stored.time[-1], stored.attrs["steps"])
        np.testing.assert_array_equal(found.density, stored.density[-1])
        np.testing.assert_array_equal(found.flux, stored.flux[-1])
        np.testing.assert_equal(
            found.diagnostics, {k: v[-1] for k, v in stored.diagnostics.items()}
        )
    for name in stored.axes:
        np.testing.assert_array_equal(recorded[name], stored[name])


@every_solver
def test_set_keeps_the_state_and_compiles_nothing(run):
    simulation, twin = Simulation(*run), Simulation(*run)
    half = run[2]["time"]["save_every"]
    simulation.run(half)
    twin.run()
    before, key = simulation.flux, "noise" if run[1] == "discrete" else "epsilon"
    with numba.core.event.install_recorder("numba:compile") as compiles:
        simulation.set({f"model.{key}": simulation.case["model"][key] * (1 - 1e-12)})
        np.testing.assert_allclose(simulation.flux, before, rtol=1e-12, atol=1e-15)
        simulation.run()
    assert not compiles.buffer
    # The kinetic step starts afresh from the true f, which differs by its truncation error.
    error = abs(simulation.density - twin.density).mean() / twin.density.mean()
    assert error < (5e-3 if run[1] == "kinetic" else 1e-8)
    assert abs(simulation.diagnostics["mass_balance"]) < 1e-10


@pytest.mark.parametrize(("solver", "tolerance"), [("kinetic", 1e-9), ("particles", 0.02)])
def test_a_new_sigma_leads_to_its_own_equilibrium(solver, tolerance):
    simulation = Simulation(model=kinpde.Vicsek(sigma=0.2), solver=solver)
    simulation.run(10)
    simulation.step()
    simulation.set({"model.sigma": 0.8})
    simulation.run(40)
    expected = special.i1(1.25) / special.i0(1.25)
    assert simulation.diagnostics["polarisation"] == pytest.approx(expected, abs=tolerance)


def test_a_new_alpha_keeps_the_distribution_of_curvature():
    simulation = Simulation("ptwa_relaxation", "kinetic")
    simulation.run(1)
    before = simulation.diagnostics
    simulation.set({"model.alpha": 1.2 * simulation.case["model"]["alpha"]})
    assert simulation.diagnostics == pytest.approx(before, abs=1e-12)


@pytest.mark.parametrize(
    ("solver", "changes"),
    [
        ("kinetic", {"domain.cells": [80]}),
        ("kinetic", {"solver.n_theta": 64}),
        ("kinetic", {"model.sigma": 0.3, "initial.left.density": 2}),
        ("kinetic", {"model.sigma": -1}),
        ("kinetic", {"model.sigma": 1e-4}),
        ("kinetic", {"model.sigmas": 1}),
        ("macro", {"model": {"name": "ptwa", "lam": 1, "alpha": 1}}),
        ("macro", {"solver.dt": 5}),
        ("particles", {"solver.particles": 10}),
        ("particles", {"seed": 5}),
    ],
)
def test_a_set_that_cannot_apply_changes_nothing(solver, changes):
    pair = [
        Simulation("riemann_shock", solver, LINE | FEW if solver == "particles" else LINE)
        for _ in "ab"
    ]
    for simulation in pair:
        simulation.step()
    with pytest.raises(kinpde.InputError):
        pair[0].set(changes)
    for simulation in pair:
        simulation.run()
    assert pair[0].case == pair[1].case
    np.testing.assert_array_equal(pair[0].flux, pair[1].flux)


def bump(x):
    return 1 + np.exp(-((x - 5) ** 2)), 0.5 + 0 * x


def on_a_line(solver="kinetic", boundary="periodic", cells=50, **more):
    domain = kinpde.Domain(lower=[0], upper=[10], cells=[cells], boundary=[boundary])
    model = kinpde.Vicsek(sigma=0.3, radius=0.3)
    return Simulation(model=model, domain=domain, initial=bump, solver=solver, **more)


def test_objects_are_refused_in_the_words_of_a_case():
    with pytest.raises(kinpde.InputError, match="Did you mean 'sigma'"):
        kinpde.Vicsek(sigam=0.2)
    with pytest.raises(kinpde.InputError, match="has several runs"):
        Simulation("riemann_shock")
    with pytest.raises(kinpde.InputError, match="until is missing"):
        on_a_line().run()
    with pytest.raises(kinpde.InputError, match="must be a multiple"):
        Simulation("leader_follower", "discrete").run(0.3)
    assert Simulation("riemann_shock", "kinetic_eps1").case["model"]["epsilon"] == 1


def test_callbacks_keep_their_cadence_and_may_set():
    simulation, times, counts = on_a_line(), [], []
    simulation.add_callback(lambda sim: times.append(sim.time), every=0.3)
    simulation.add_callback(lambda sim: counts.append(sim.steps), steps=2)
    simulation.add_callback(lambda sim: sim.set({"model.sigma": 0.3 + sim.time}), every=0.5)
    simulation.run(0.6)
    result = simulation.record(1.2, 0.2)
    assert times == [0.3, 0.6, 0.9, 1.2]
    assert counts == list(range(2, simulation.steps + 1, 2))
    assert result.time.tolist() == [0.6, 0.8, 1.0, 1.2]
    assert simulation.case["model"]["sigma"] == 1.3
    np.testing.assert_array_equal(result.density[-1], simulation.density)


def test_a_result_in_memory_serves_all_of_post():
    results = [on_a_line(solver).record(1, 0.5) for solver in ("kinetic", "macro")]
    assert kinpde.post.info(results[0])["frames"] == 3
    assert 0 < kinpde.post.compare(results).l1["macro"][-1] < 0.1
    assert kinpde.post.plot(results).axes
    data = results[0].to_xarray()
    np.testing.assert_array_equal(data.density.sel(time=0.5), results[0].density[1])
    assert (data.mass.dims, data.flux.dims) == (("time",), ("time", "x", "component"))
    assert "kinetic in memory" in results[0]._repr_html_()
    assert not os.listdir()
    assert kinpde.post.animate(results[0], "a.gif").exists()
    assert all(path.exists() for path in kinpde.post.export(results[0], "vtk"))


def test_a_stored_record_is_never_lost_or_taken_for_a_plain_run():
    arguments = "riemann_shock", "macro", LINE
    assert Simulation(*arguments).record(out="a").path == Path("a/macro.h5")
    assert_same_results("a/macro.h5", kinpde.run(*arguments, out="b")["macro"].path)
    simulation = Simulation(*arguments)
    simulation.state.density[...] *= 2
    with pytest.raises(kinpde.InputError, match="exists already"):
        simulation.record(out="a/macro.h5")
    assert simulation.record(out="a/macro.h5", force=True).density.max() > 3
    assert not simulation.notices
    with pytest.raises(kinpde.InputError, match="history"):
        kinpde.run(*arguments, out="a")


def test_a_fault_in_memory_keeps_the_good_frames():
    class Spoil(kinpde.Operator):
        def advance(self, state, dt):
            state.density[3] = np.nan if state.now > 0.6 else state.density[3]

    simulation = on_a_line("macro", operators=[Spoil()])
    with pytest.raises(kinpde.RunError, match="not finite by t = 0") as caught:
        simulation.record(2, 0.5)
    assert (caught.value.result.status, caught.value.result.time.tolist()) == ("failed", [0, 0.5])
    with pytest.raises(kinpde.RunError, match="cannot go on"):
        simulation.step()


def test_ctrl_c_stops_between_steps():
    simulation, twin = on_a_line(), on_a_line()
    simulation.add_callback(lambda sim: sim.steps == 3 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        simulation.run(2)
    simulation.run(2)
    twin.run(2)
    np.testing.assert_array_equal(simulation.density, twin.density)


class Ageing(kinpde.Operator):
    checkpointed = ("age",)

    def __init__(self):
        self.age = 0.0

    def advance(self, state, dt):
        self.age += dt
        state.density[...] *= np.exp(-self.age * dt)


def test_an_operator_says_what_to_checkpoint_and_diagnostics_are_stored():
    class PeakDensity(kinpde.Diagnostic):
        def __call__(self, simulation):
            return simulation.density.max()

    own = {"operators": [Ageing()], "diagnostics": [PeakDensity()]}
    kinpde.run("riemann_shock", "macro", LINE | {"time.end": 0.2}, out="a", **own)
    (result,) = kinpde.run("riemann_shock", "macro", LINE, out="a", resume=True, **own).values()
    assert_same_results(
        result.path, kinpde.run("riemann_shock", "macro", LINE, **own)["macro"].path
    )
    np.testing.assert_array_equal(result.diagnostics["peak_density"], result.density.max(axis=1))


class Mirror(kinpde.Boundary):
    def ghosts(self, inside, side):
        return side.mirror(inside)

    def crossed(self, position, velocity, side):
        side.reflect(position, velocity)
        return True


@pytest.mark.parametrize("solver", ["kinetic_implicit", "macro", "macro_path"])
def test_a_users_mirror_equals_the_built_in_one(solver):
    found = []
    for side in (Mirror(), "reflect"):
        changes = {"domain.boundary": [side, ["outflow", side]], "domain.cells": [13, 9]}
        found.append(Simulation("periodic_wave", solver, changes).record(3))
        assert abs(found[-1].diagnostics["mass_balance"]).max() < 1e-13
    np.testing.assert_allclose(found[0].flux, found[1].flux, atol=1e-13)
    with pytest.raises(kinpde.InputError, match="pass that object again"):
        kinpde.run(found[0].case)


def test_particles_and_f_lose_alike_through_a_users_side():
    class Leaky(kinpde.Boundary):
        def ghosts(self, inside, side):
            return 0.7 * side.mirror(inside)

        def crossed(self, position, velocity, side):
            side.reflect(position, velocity)
            return side.random.random(len(position)) < 0.7

    sides, count = ["reflect", Leaky()], 40_000
    kinetic = on_a_line("kinetic", sides, 400, set={"solver.nonlocal": True})
    particles = on_a_line("particles", sides, set={"solver.particles": count})
    for simulation in (kinetic, particles):
        simulation.run(3)
        assert abs(simulation.diagnostics["mass_balance"]) < 1e-12
    lost, mass = kinetic.diagnostics["outflow"], kinetic.diagnostics["mass"]
    assert lost > 0.5
    assert particles.diagnostics["outflow"] == pytest.approx(
        lost, abs=4 * (lost * mass / count) ** 0.5
    )


@pytest.mark.parametrize("sigma", [0.02, 0.3, 10])
def test_the_coefficients_of_any_torque_are_vicseks_for_a_sine(sigma):
    found = torque_coefficients(np.sin, sigma, sigma)
    assert vars(found) == pytest.approx(vars(kinpde.coefficients.vicsek(sigma)), rel=1e-9)


NEW_MODEL = """
from typing import Literal
import numpy as np
from kinpde.models.steering import Steering

class Skewed(Steering):
    name: Literal["skewed"] = "skewed"

    def torque(self, offset):
        return np.sin(offset) + 0.4 * np.sin(2 * offset)
"""
ITS_CHECKS = """
import kinpde, kinpde.models, numpy as np
kinpde.models.__path__.append(".")
model, theta = {"name": "skewed", "sigma": 0.5}, np.arange(64) * np.pi / 32
law = np.exp((np.cos(theta) + 0.2 * np.cos(2 * theta)) / 0.5)
for solver, tolerance in (("kinetic", 1e-9), ("particles", 0.02)):
    sim = kinpde.Simulation(model=model, solver=solver)
    sim.run(40)
    assert abs(sim.diagnostics["polarisation"] - law @ np.cos(theta) / law.sum()) < tolerance
line = {"domain": {"lower": [0], "upper": [10], "cells": [200], "boundary": ["periodic"]}}
runs = [kinpde.Simulation("periodic_wave", solver, line, model=model | {"epsilon": 0}).record(2)
        for solver in ("kinetic", "macro")]
assert kinpde.post.compare(runs).l1["macro"][-1] < 2e-3
runs = [kinpde.Simulation("periodic_wave", solver, line, model=model | {"epsilon": 1}).record(1)
        for solver in ("kinetic", "kinetic_fourier")]
assert kinpde.post.compare(runs).l1["kinetic_fourier"][-1] < 1e-4
"""


def test_a_new_alignment_model_is_one_file():
    Path("skewed.py").write_text(NEW_MODEL)
    done = subprocess.run([sys.executable, "-c", ITS_CHECKS], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_subclass_is_refused_only_if_its_methods_would_be_lost():
    class Stiffer(kinpde.Vicsek):
        def torque(self, offset):
            return 2 * np.sin(offset)

    class Warm(kinpde.Vicsek):
        sigma: float = 0.7

        def describe(self):
            return "warm"

    with pytest.raises(kinpde.InputError, match=r"Stiffer overrides Vicsek\.torque"):
        kinpde.Simulation(model=Stiffer(sigma=0.2), solver="kinetic")
    assert kinpde.Simulation(model=Warm(), solver="kinetic").case["model"]["sigma"] == 0.7


@pytest.mark.parametrize(
    ("case", "changes", "key"),
    [
        ("riemann_shock", {"solver.n_hermite": 20}, "n_hermite"),
        ("riemann_shock", {"solver.cfl": 0.5, "solver.dt": 0.001}, "cfl"),
        ("relaxation", {"solver.splitting": "lie"}, "splitting"),
    ],
)
def test_a_key_without_effect_gets_a_notice(case, changes, key):
    with pytest.warns(kinpde.Notice, match=f"solver.{key} is not used"):
        kinpde.Simulation(case, "kinetic", changes).run(0.01)


def test_the_case_reports_the_headings_that_ran():
    run = kinpde.Simulation("sphere_relaxation", "kinetic", {"solver.headings": 200})
    assert run.case["run"][0]["solver"]["headings"] == run.state.f.shape[-1] > 200


def test_a_run_that_has_stopped_goes_on_without_its_stop():
    rules = {"model.threshold": 0.001, "model.stop": {"window": 1, "every": 1}}
    run = kinpde.Simulation("leader_follower", "discrete", rules)
    run.run(5)
    assert run.time < 5
    run.set({"model.stop": False})
    run.run(5)
    assert run.time == 5


@pytest.mark.parametrize("radius", [{"radius": 0.3}, {}])
def test_a_strip_keeps_its_width_when_agents_begin_to_feel_one_another(radius):
    case = line({"sigma": 1, "rate": 0, **radius}, ALIGNED)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 20_000})
    run.set({"model.speed": "density", "model.radius": 0.3})
    assert run.record(0.01).speed[0].mean() == pytest.approx(1, abs=0.01)
