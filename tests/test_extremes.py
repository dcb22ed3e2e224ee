"""Laws, walls and data far from the shipped cases."""

import math
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special

import kinpde
from kinpde.analysis.convergence import Study
from kinpde.case.plan import load_case
from kinpde.models.closure import closure
from kinpde.models.law import Law
from tests.helpers import ALIGNED, SIGMAS, line

PEAKED = {"kind": "formula", "angle": 0, "concentration": 4}
ORDER = special.i1(4) / special.i0(4)


@pytest.mark.parametrize(
    "model, words",
    [
        ({"name": "ptwa", "lam": 0.2, "alpha": 0.07}, "solver.n_hermite"),
        ({"name": "vicsek", "sigma": 5e-4}, "too sharp"),
        ({"name": "vicsek", "sigma": 0, "tumble": 0.3}, "too sharp"),
    ],
)
def test_no_growth_rate_comes_from_a_truncation(model, words):
    with pytest.raises(kinpde.InputError, match=words):
        kinpde.stability({"model": model, "initial": ALIGNED}, k=[[0, 0]])


def test_more_hermite_modes_give_the_neutral_rate():
    case = {"model": {"name": "ptwa", "lam": 0.2, "alpha": 0.07}, "initial": ALIGNED}
    assert abs(kinpde.stability(case, set={"solver.n_hermite": 24}, k=[[0, 0]]).growth[0]) < 1e-6


@pytest.mark.parametrize("tumble", [1, 0.3, 0.03])
def test_order_and_closure_without_noise(tumble):
    """A time t after a tumble, the mean cosine is tanh(t/2)."""
    exact = integrate.quad(lambda t: tumble * np.exp(-tumble * t) * np.tanh(t / 2), 0, np.inf)[0]
    case = line({"sigma": 0, "tumble": tumble}, ALIGNED)
    assert kinpde.equilibria(case, density=[1.0]).order == pytest.approx(exact, abs=1e-5)
    cold, resolved = (np.array(closure(Law(s, tumble=tumble), np.ones(1))) for s in (0.0, 1e-4))
    assert cold[0] == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(cold, resolved, atol=5e-4)  # Each is smooth in σ.


@pytest.mark.parametrize("solver, tolerance", [("kinetic", 0.01), ("particles", 0.04)])
@pytest.mark.parametrize("height", ["100", "100*(density > 1000)"])
def test_steps_follow_a_pulse_of_noise(solver, tolerance, height):
    model = {"sigma": f"{height}*exp(-4*(t - 3)**2)", "rate": 0, "epsilon": 100, "radius": 50}
    run = kinpde.Simulation(line(model, PEAKED | {"density": 1e4}, 1000, 20), solver)
    run.run(10)
    exact = ORDER * np.exp(-np.sqrt(np.pi) / 2)
    assert run.diagnostics["polarisation"] == pytest.approx(exact, abs=tolerance)


def test_steps_follow_a_cycle_of_speed_and_a_pulse_of_force():
    model = {"sigma": 1e-9, "rate": 0, "speed": "sin(pi*t)**2", "epsilon": 100}
    start = PEAKED | {"density": "exp(-(x - 10)**2)"}
    run = kinpde.Simulation(line(model, start, 20, 100), "particles", {"solver.particles": 10_000})
    run.run(10)
    assert run.density @ run.x / run.density.sum() == pytest.approx(10 + 5 * ORDER, abs=0.07)
    potential = {"kind": "formula", "value": "-x*(t > 3)*(t < 4)"}
    model = {"sigma": 1e-9, "rate": 0, "epsilon": 100, "potential": potential}
    case = line(model, {"kind": "formula", "concentration": 0}, 1000, 20)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 10_000})
    run.run(10)
    assert run.diagnostics["polarisation"] == pytest.approx(np.tanh(0.5), abs=0.03)


@pytest.mark.parametrize("components", [2, 3])
def test_particles_feel_the_crowd_beyond_an_open_side(components):
    model = {"sigma": 0.2, "speed": "1/(1 + density)", "radius": 0.5, "components": components}
    sides = [{"kind": "inflow", "density": 1, "angle": 0}, "outflow"]
    case, count = line(model, ALIGNED, cells=16, boundary=sides), 8000
    run = kinpde.Simulation(case, "particles", {"solver.particles": count})
    run.run(2)
    np.testing.assert_allclose(run.density, 1, atol=SIGMAS * (16 / count) ** 0.5)
    speed = run.record(2.1).speed[-1]
    np.testing.assert_allclose(speed, 0.5, atol=0.25 * SIGMAS * (16 / count) ** 0.5)


def test_a_polar_state_of_a_nematic_law_restarts_with_its_flux():
    case = line(
        {"sigma": 0.2, "symmetry": "nematic"}, {"kind": "formula", "f": "exp(5*cos(theta))"}
    )
    stored = kinpde.Simulation(case, "kinetic").record(0.1, out="old.h5")
    case |= {"initial": {"kind": "file", "path": "old.h5"}}
    new = kinpde.Simulation(case, "kinetic").record(0.1)
    np.testing.assert_allclose(new.flux[0], stored.flux[-1], atol=1e-8)


def test_nematic_order_on_the_sphere():
    case = {"model": {"name": "vicsek", "sigma": 0.5, "rate": 2, "components": 3}}
    run = kinpde.Simulation(case | {"initial": ALIGNED}, "kinetic")
    exact = 1 - 3 / 4 * (1 / np.tanh(4) - 1 / 4)
    assert run.diagnostics["nematic_order"] == pytest.approx(exact, abs=1e-6)


def shifted_arena(x, y):
    walls = [{"shape": "disk", "keep": "outside", "centre": [x + 2.03, y + 4], "radius": 1}]
    box = {"lower": [x, y], "upper": [x + 4, y + 4], "cells": [20, 20], "walls": walls}
    return {
        "model": {"name": "vicsek", "sigma": 0.3, "radius": 0.3},
        "domain": box | {"boundary": ["periodic", "reflect"]},
        "initial": {"kind": "uniform", "angle": 0.3},
    }


@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
def test_walls_in_map_coordinates(solver):
    near, far = (kinpde.Simulation(shifted_arena(*at), solver) for at in ((0, 0), (5e5, 5e6)))
    for run in (near, far):
        run.run(0.5)
    assert abs(far.density - near.density).mean() < (1e-2 if solver == "particles" else 1e-7)


def test_walls_that_round_off_would_blur_are_refused():
    with pytest.raises(kinpde.InputError, match="far from the origin"):
        kinpde.Simulation(shifted_arena(0, 1e12), "kinetic")


def write_film(header, row):
    rows = (",".join(map(str, row(frame, agent))) for frame in range(60) for agent in range(3))
    Path("film.csv").write_text("\n".join([header, *rows]))


@pytest.mark.parametrize("digits", [2, 3])
def test_rounded_times_keep_every_lag(digits, cli):
    write_film("frame,time,id,x,y", lambda n, a: (n, round(n / 30, digits), a, n / 6, a))
    assert cli("post", "import film.csv").status == 0
    found = kinpde.post.observe("film.h5", "msd")
    np.testing.assert_allclose(found.x, np.arange(60) / 30, rtol=1e-3)
    np.testing.assert_allclose(found.value, 25 * found.x**2, rtol=2e-3)


def test_imports_say_what_they_cannot_know(cli):
    write_film("frame,id,x,y,angle", lambda n, a: (n, a, n / 6, a, 0))
    assert "no speeds" in cli("post", "import film.csv").err
    write_film("frame,id,x (mm),y (cm)", lambda n, a: (n, a, n / 6, a))
    assert "different units" in cli("post", "import film.csv --force").err


@pytest.mark.parametrize("value", ["3*cos(pi*x*2)", "3*cos(pi*x*2)*min(t, 1)"])
def test_particles_settle_in_a_potential_that_the_cells_or_the_start_hide(value):
    """ρ ∝ exp(−V) is steady for free agents in the plane."""
    model = {"sigma": 0.1, "rate": 0, "potential": {"kind": "formula", "value": value}}
    case = line(model, {"kind": "formula", "concentration": 0}, 40, 40)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 2000})
    run.run(10)
    assert np.cos(2 * np.pi * run.state.position[:, 0]).mean() < -0.7  # −I₁(3)/I₀(3) = −0.81


@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
@pytest.mark.filterwarnings("ignore:.*(piled up|resolve f)")
@pytest.mark.parametrize("height", [1e-6, 1e4])
def test_a_pulse_of_inflow_brings_its_mass(solver, height):
    side = {"kind": "inflow", "density": f"{height}*exp(-((t - 1)/0.03)**2)", "angle": 0}
    start = {"kind": "formula", "density": 0, "angle": 0}
    case = line({"sigma": 0.1, "radius": 0.1}, start, boundary=[side, "reflect"])
    case |= {"time": {"end": 20, "save_every": 20}, "solver": {"particles": 5000}}
    run = kinpde.Simulation(case, solver)
    run.run(1.5)
    exact = height * kinpde.coefficients.vicsek(0.1).c1 * 0.03 * np.sqrt(np.pi)
    error = SIGMAS / np.sqrt(len(run.state.position)) if solver == "particles" else 0.02
    assert run.diagnostics["mass"] == pytest.approx(exact, rel=error)


def test_python_functions_get_one_time_at_once():
    potential = {"kind": "formula", "value": lambda x, t: 0 * x * math.cos(t)}
    model = {"sigma": lambda t: 0.3 if t < 1 else 0.1, "rate": 0, "potential": potential}
    run = kinpde.Simulation(line(model, PEAKED), "kinetic")
    run.run(2)
    assert run.diagnostics["polarisation"] == pytest.approx(ORDER * np.exp(-0.4), abs=0.01)


@pytest.mark.parametrize(
    "f, words", [("exp(-theta**2)", "from 0 to 2π"), ("exp(-((theta - 1)/0.005)**2)", "too sharp")]
)
def test_f_that_its_angles_miss_is_named(f, words):
    case = line({"sigma": 0.2}, {"kind": "formula", "f": f})
    with pytest.warns(kinpde.Notice, match=words):
        kinpde.Simulation(case, "macro").run(0.1)


def test_a_frozen_density_gives_no_estimate(cli):
    done = cli("converge", "cucker_smale_homogeneous --solver mean_field_grid")
    assert (done.status, "does not change" in done.err) == (2, True)


def test_a_run_that_has_stopped_goes_on_without_its_stop():
    rules = {"model.threshold": 0.001, "model.stop": {"window": 1, "every": 1}}
    run = kinpde.Simulation("leader_follower", "discrete", rules)
    run.run(5)
    assert run.time < 5
    run.set({"model.stop": False})
    run.run(5)
    assert run.time == 5


@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
@pytest.mark.parametrize(
    "door, area",
    [
        ("abs(y - 0.51) < 0.02", 0.04),  # between two centres
        ("(abs(y - 0.5) < 0.21)*(t < 9)", 0.42),
        ("(abs(y - 0.5) < 0.04)*(abs(z - 0.3) < 0.06)", 0.0096),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(piled up|resolve f|a shock turns)")
def test_a_door_within_cells_brings_its_mass(solver, door, area):
    axes = 2 + ("z" in door)
    sides = [[{"kind": "inflow", "density": door, "angle": 0}, "reflect"], *["periodic"] * 2]
    domain = {"lower": [0] * axes, "upper": [1] * axes, "cells": [8] * axes}
    case = {
        "model": {"name": "vicsek", "sigma": 0.1, "radius": 0.1, "epsilon": 1},
        "domain": domain | {"boundary": sides[:axes]},
        "initial": {"kind": "formula", "density": 0, "angle": 0},
    }
    run = kinpde.Simulation(case, solver)
    run.run(0.4)
    exact = kinpde.coefficients.vicsek(0.1, components=axes).c1 * area * 0.4
    error = SIGMAS / np.sqrt(len(run.state.position)) if solver == "particles" else 0.02
    assert run.diagnostics["mass"] == pytest.approx(exact, rel=error)


@pytest.mark.parametrize(
    "key, value, words",
    [
        ("initial.density", "0.01 + exp(-((x - 2)/0.01)**2)", "hold 69% of the mass"),
        ("initial.density", "abs(x - 2) < 0.16", "hold 125% of the mass"),
        ("initial.density", "1 + (abs(x - 2) < 0.01)", "initial.density has a peak"),
        ("initial.angle", "cos(20*pi*x)", "initial.angle has a peak"),
        ("model.speed", "abs(x - 2) > 0.01", "model.speed has a peak"),
        ("model.sigma", "0.2 + (abs(x - 2.05) < 0.01)", "model.sigma has a peak"),
        ("model.potential", {"kind": "formula", "value": "tanh(100*(x - 2))"}, "the force of"),
        ("model.potential", {"kind": "walls", "range": 0.04}, "shorter than a cell"),
        ("initial.density", "1 + (x < 2.03) + exp(-((x - 1)/0.1)**2)", None),
        ("initial.angle", "atan2(sin(x), cos(x))", None),
        ("model.speed", "where(x < 2.03, 1, x/4)", None),
    ],
)
def test_detail_between_the_centres_is_named(key, value, words):
    case = line({"sigma": 0.2}, {"kind": "formula", "angle": 0}, boundary="reflect")
    with pytest.warns(kinpde.Notice, match=words) if words else nullcontext():
        kinpde.Simulation(case, "kinetic", {key: value}).run(1e-3)


@pytest.mark.parametrize("solver, tolerance", [("kinetic", 0.01), ("particles", 0.04)])
def test_a_homogeneous_pulse_is_followed_at_its_density(solver, tolerance):
    model = {
        "name": "vicsek",
        "sigma": "1e-4*density*exp(-4*(t - 3)**2)",
        "rate": 0,
        "epsilon": 100,
    }
    run = kinpde.Simulation({"model": model, "initial": PEAKED | {"density": 1e6}}, solver)
    run.run(10)
    exact = ORDER * np.exp(-np.sqrt(np.pi) / 2)
    assert run.diagnostics["polarisation"] == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize("speed", ["1 + x", "1/(1 + density)"])
def test_an_own_mirror_is_the_shipped_one_under_a_varying_speed(speed):
    class Mirror(kinpde.Boundary):
        def ghosts(self, inside, side):
            return side.mirror(inside)

    own, shipped = (
        kinpde.Simulation(line({"sigma": 0.3, "speed": speed}, ALIGNED, 1, 20, side), "kinetic")
        for side in (Mirror(), "reflect")
    )
    own.run(1), shipped.run(1)
    assert own.diagnostics["mass"] == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(own.density, shipped.density, atol=1e-3 * shipped.density.max())


def test_a_stiff_rate_that_passes_through_zero_keeps_its_step():
    """Each cell is in equilibrium at κ = rate/σ."""
    model = {"sigma": 0.5, "rate": "1 + sin(x + t)", "epsilon": 1e-8, "speed": 0}
    run = kinpde.Simulation(line(model, ALIGNED, 2 * np.pi), "kinetic")
    run.run(1)
    kappa = 2 + 2 * np.sin(run.x + 1)
    order = np.hypot(*(run.state.moments()[1].T))
    np.testing.assert_allclose(order, special.i1(kappa) / special.i0(kappa), atol=0.01)
    assert run.steps < 400


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
@pytest.mark.parametrize("speed", ["30", "30 + 0*x", "15*density", "90/(1 + density)"])
def test_a_fast_inflow_fills_an_empty_box(solver, speed):
    """Agents of density 2 and speed 30 enter with the concentration 20, and none turns back."""
    model = {"sigma": 1e-9, "rate": 0, "speed": speed, "radius": 0.1}
    sides = [{"kind": "inflow", "density": 2, "angle": 0}, "outflow"]
    case = line(model, {"kind": "formula", "density": 0, "angle": 0}, 10, 100, sides)
    run = kinpde.Simulation(case, solver)
    with warnings.catch_warnings(action="ignore", category=kinpde.Notice):
        run.run(0.1)
    tolerance = 1e-4 if solver == "kinetic" else SIGMAS / 30_000**0.5
    assert run.diagnostics["mass"] == pytest.approx(
        6 * special.i1(20) / special.i0(20), rel=tolerance
    )


@pytest.mark.parametrize("solver", ["particles", "macro", "kinetic"])
@pytest.mark.parametrize("speed", ["3*density", 30])
def test_the_first_step_into_an_empty_box_is_as_short_as_the_others(solver, speed):
    model = {"sigma": 20, "rate": 100, "speed": speed, "radius": 0.1}
    sides = [{"kind": "inflow", "density": 10, "angle": 0}, "outflow"]
    case = line(model, {"kind": "formula", "density": 0, "angle": 0}, 10, 100, sides)
    run = kinpde.Simulation(case, solver)
    run.step()
    assert 30 * run.time < 0.1


def test_default_waves_follow_the_units():
    def growth(speed, rate):
        model = {"sigma": 0.3 * rate, "rate": f"{rate}*flux", "speed": speed}
        case = line(model, ALIGNED | {"density": 0.7})
        return kinpde.stability(case).growth.real / rate

    assert growth(1, 1).max() > 1e-3
    for units in ((100, 1), (0.01, 1), (1, 50)):
        np.testing.assert_allclose(growth(*units), growth(1, 1), atol=1e-7)


@pytest.mark.parametrize("radius", [{"radius": 0.3}, {}])
def test_a_strip_keeps_its_width_when_agents_begin_to_feel_one_another(radius):
    case = line({"sigma": 1, "rate": 0, **radius}, ALIGNED)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 20_000})
    run.set({"model.speed": "density", "model.radius": 0.3})
    assert run.record(0.01).speed[0].mean() == pytest.approx(1, abs=0.01)


def test_a_swarm_is_measured_alike_across_a_periodic_side():
    rng = np.random.default_rng(0)
    r = rng.normal(0, 0.3, (500, 2))

    def measured(middle):
        domain = {"lower": [-5, -5], "upper": [5, 5], "cells": [20, 20]}
        model = {"name": "swarm", "leaders": {}}
        case = {"model": model, "domain": domain | {"boundary": ["periodic", "reflect"]}}
        x = r + np.array([middle, -2])
        x[:, 0] = (x[:, 0] + 5) % 10 - 5
        agents = {"position": x, "velocity": r[:, ::-1] * [-1, 1]}
        return kinpde.Simulation(case, "nanbu", initial=lambda x, y: agents).diagnostics

    inside, across = measured(0), measured(5)
    for name in ("spread", "angular_momentum", "absolute_angular_momentum", "clusters"):
        assert across[name] == pytest.approx(inside[name])
    assert across["centre_x"] % 10 == pytest.approx(5 + r[:, 0].mean())


def test_clusters_are_counted_in_a_channel_thinner_than_a_cell():
    domain = {"lower": [0, 0], "upper": [100, 1], "cells": [10, 1], "boundary": ["periodic"] * 2}
    agents = {"position": [[0.1, 0.5], [99.9, 0.5], [50, 0.5]], "velocity": np.ones((3, 2))}
    case = {"model": {"name": "swarm", "leaders": {}}, "domain": domain}
    run = kinpde.Simulation(case, "nanbu", initial=lambda x, y: agents)
    assert run.diagnostics["clusters"] == 2


def test_clusters_link_by_the_radius_in_a_narrow_channel():
    domain = {"lower": [0, 0], "upper": [20, 1], "cells": [20, 2]}
    case = {"model": {"name": "vicsek", "sigma": 0.2, "radius": 1}}
    case |= {"domain": domain | {"boundary": ["periodic", "reflect"]}}
    agents = {"position": np.c_[1 + 0.8 * np.arange(10), np.full(10, 0.5)], "angle": 0}
    result = kinpde.Simulation(case, "particles", initial=lambda x, y: agents).record(0.001)
    assert kinpde.post.observe(result, "cluster_sizes").summary["largest_share"][0] == 1


def test_no_error_is_estimated_from_a_field_of_zeros():
    nematic = {"model": {"name": "vicsek", "sigma": 0.2, "symmetry": "nematic"}, "initial": PEAKED}
    gone = {"shape": "gaussian", "mean": [50], "spread": 1}
    groups = [{"position": gone | {"mean": [2]}, "velocity": gone}]
    swarm = line({"name": "swarm"}, {"kind": "mixture", "groups": groups}, boundary="unbounded")
    for case, solver, words in ((nematic, "kinetic", "flux is zero"), (swarm, "nanbu", "has left")):
        run, _ = load_case(case | {"time": {"end": 1}}).single_run(solver, {})
        with pytest.raises(kinpde.InputError, match=words):
            Study(run)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("high", [False, True])
def test_macro_counts_what_a_strong_shock_carries_through_a_side(axis, high):
    inward = axis * np.pi / 2 + high * np.pi
    ends = [{"kind": "inflow", "density": 2, "angle": inward + 0.8}, "outflow"][:: 1 - 2 * high]
    domain = {"lower": [0, 0], "upper": [2, 3], "cells": [10, 13]}
    domain["boundary"] = [ends, "outflow"][:: 1 - 2 * axis]
    start = {"kind": "uniform", "density": 0.01, "angle": inward + 3}
    run = kinpde.Simulation(line({"sigma": 0.5}, start) | {"domain": domain}, "macro")
    run.run(1)
    assert abs(run.diagnostics["mass_balance"]) < 1e-11


def test_default_waves_reach_the_fastest_growth():
    case = line({"sigma": 0.05, "rate": "flux"}, ALIGNED | {"density": 0.45})
    waves = np.outer(np.linspace(0.2, 10, 50), [1, 0])
    fastest = kinpde.stability(case, k=waves).growth.real.max()
    assert kinpde.stability(case).growth.real.max() == pytest.approx(fastest, rel=0.01)
