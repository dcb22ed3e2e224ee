"""What a run keeps of the agents, results and exports that it starts from."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import kinpde
from tests.helpers import SIGMAS, line

BOX = {"lower": [0, 0], "upper": [4, 4], "cells": [4, 4], "boundary": ["periodic"] * 2}
VICSEK = {"name": "vicsek", "sigma": 0.1, "radius": 1}
NEMATIC = VICSEK | {"symmetry": "nematic"}
DISCRETE = {"name": "discrete_vicsek", "speed": 0.03, "radius": 1, "noise": 0.5}
PEAKED = {"kind": "formula", "angle": 0.3, "concentration": 4}
EVERYWHERE = {"shape": "box", "lower": [0, 0], "upper": [4, 4]}


def begun(model, initial, solver="kinetic", domain=BOX, **changes):
    if isinstance(initial, str | Path):
        initial = {"kind": "file", "path": str(initial)}
    case = {"model": model, "domain": domain, "initial": initial}
    return kinpde.Simulation(case, solver, {f"solver.{k}": v for k, v in changes.items()})


def group(mean, spread=0.3, **keys):
    velocity = {"shape": "gaussian", "mean": mean, "spread": spread}
    return {"position": EVERYWHERE, "velocity": velocity, **keys}


def mixture(*groups):
    return {"kind": "mixture", "groups": list(groups)}


def table(name, header, columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
    return name


@pytest.mark.parametrize("frame", [0, 1])
def test_a_restart_takes_the_headings_of_slow_agents(frame):
    old = begun(DISCRETE, PEAKED, "discrete", particles=8000).record(1, out="old.h5")
    new = begun(VICSEK, {"kind": "file", "path": "old.h5", "frame": frame}, n_theta=64)
    exact = old.diagnostics["polarisation"][frame]
    assert new.diagnostics["polarisation"] == pytest.approx(exact, abs=5e-3 if frame else 1e-9)


def test_a_restart_takes_the_headings_of_a_swarm():
    start = mixture(group([0.02, 0], 0.01))
    old = begun({"name": "swarm"}, start, "nanbu", particles=8000).record(0.1, out="old.h5")
    v = old.velocity[-1]
    exact = np.linalg.norm((v / np.linalg.norm(v, axis=1, keepdims=True)).mean(axis=0))
    assert begun(VICSEK, "old.h5").diagnostics["polarisation"] == pytest.approx(exact, abs=1e-9)
    first = {"kind": "file", "path": "old.h5", "frame": 0}
    with pytest.warns(kinpde.Notice, match="holds no headings"):
        order = begun(VICSEK, first).record(0.01).diagnostics["polarisation"][0]
    assert order == pytest.approx(old.diagnostics["polarisation"][0], abs=1e-9)
    with pytest.warns(kinpde.Notice, match="spread of velocities was not kept"):
        begun({"name": "swarm"}, first, "nanbu", particles=100).record(0.01)
    with pytest.warns(kinpde.Notice, match="initial.mass .* was not used"):
        begun(VICSEK, {"kind": "file", "path": "old.h5", "mass": 64}).record(0.01)


def test_a_swarm_takes_the_speed_of_a_law():
    old = begun(VICSEK | {"speed": 3}, PEAKED).record(0.01, out="old.h5")
    new = begun({"name": "swarm"}, "old.h5", "nanbu", particles=100)
    exact = old.flux[-1][0, 0] / old.density[-1][0, 0]
    np.testing.assert_allclose(new.state.velocity[0], exact)


@pytest.mark.parametrize("forward", [0.5, 0.8, 1.0])
def test_agents_give_a_nematic_law_their_order_and_flux(forward):
    rng = np.random.default_rng(1)
    angle = rng.vonmises(0.6, 3, 40_000) / 2 + np.pi * (rng.random(40_000) > forward)
    path = table("a.csv", "x,y,angle", [4 * rng.random((40_000, 2)), angle])
    now = begun(NEMATIC, path).diagnostics
    assert now["polarisation"] == pytest.approx(abs(np.exp(1j * angle).mean()), abs=1e-6)
    exact = abs(np.exp(2j * angle).mean())
    assert now["nematic_order"] == pytest.approx(exact, abs=1e-6 if forward < 1 else 0.03)


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
@pytest.mark.parametrize("exported", [False, True])
def test_the_fields_of_a_nematic_run_restart_whole(solver, exported):
    start = {"kind": "formula", "f": "exp(2*cos(2*theta - 1))*(1 + 0.6*cos(theta))"}
    old = begun(NEMATIC | {"speed": 0.2}, start).record(0.01, out="old.h5")
    path = kinpde.post.export(old)[0] if exported else "old.h5"
    changes = {"particles": 40_000} if solver == "particles" else {}
    now = begun(NEMATIC, path, solver, BOX | {"cells": [6, 6]}, **changes).diagnostics
    for name in ("polarisation", "nematic_order"):
        tolerance = SIGMAS / 200 if changes else 1e-6
        assert now[name] == pytest.approx(old.diagnostics[name][-1], abs=tolerance)


def test_an_export_among_walls_restarts_with_its_mass():
    domain = BOX | {
        "cells": [16, 16],
        "walls": [{"shape": "disk", "centre": [2, 2], "radius": 1, "keep": "outside"}],
    }
    old = begun(VICSEK, PEAKED, domain=domain).record(0.1, out="old.h5")
    new = begun(VICSEK, kinpde.post.export(old)[0], domain=domain)
    np.testing.assert_allclose(new.density, old.density[-1], atol=1e-12)


def test_the_discrete_model_obeys_labels():
    x, label = np.linspace(0.1, 3.9, 20), np.arange(20) < 3
    path = table("a.csv", "x,y,angle,label", [x, x, 0 * x, label])
    still = DISCRETE | {"speed": 0}
    result = begun(still | {"leaders": {"count": 3}}, path, "discrete").record(1)
    np.testing.assert_allclose(result.position[-1][result.label[-1] == 1, 0], x[:3])
    start = mixture(group([1, 0], 0, label=1), group([-1, 0], 0, weight=3))
    run = begun(DISCRETE | {"leaders": {"count": 5}}, start, "discrete", particles=20)
    assert (run.record(0).velocity[0][15:, 0] > 0).all()
    for leaders, words in (
        ({"count": 2}, "not used"),
        ({"count": 3, "placement": "grid"}, "moved"),
    ):
        with pytest.warns(kinpde.Notice, match=words):
            begun(still | {"leaders": leaders}, path, "discrete").record(1)


def test_an_import_reads_as_its_case_does(cli):
    Path("a.csv").write_text("t,id,cx,y\n0,1,100,100\n1,1,200,100\n")
    Path("tank.toml").write_text(
        'model = { name = "vicsek", sigma = 0.2, radius = 1 }\n'
        'domain = { lower = [0, 0], upper = [4, 4], cells = [4, 4], boundary = ["reflect", '
        '"reflect"] }\ntime.end = 1\nrun = [{ solver = "particles" }]\n'
        'initial = { kind = "file", path = "a.csv", scale = 0.01, columns = { cx = "x" } }\n'
    )
    assert not cli("post", "import a.csv --case tank.toml").status
    np.testing.assert_allclose(kinpde.open("a.h5").position[:, 0], [[1, 1], [2, 1]])


@pytest.mark.parametrize("unit, doubted", [("m/s", True), ("pixels/frame", False), ("1", False)])
def test_two_units_of_length_are_doubted(cli, unit, doubted):
    Path("a.csv").write_text(f"t,x (px),y (px),vx ({unit}),vy ({unit})\n0,1,1,1,0\n0,2,2,0,1\n")
    run = begun({"name": "swarm"}, "a.csv", "nanbu")
    done = cli("post", "import a.csv")
    with pytest.warns(kinpde.Notice, match="one unit") if doubted else nullcontext():
        run.record(0.01)
    assert ("one unit" in done.err) == doubted


def test_an_import_keeps_mass_labels_and_nematic_order(cli):
    rng, count = np.random.default_rng(2), 4000
    angle = rng.vonmises(1, 2, count) / 2 + np.pi * rng.integers(2, size=count)
    columns = [4 * rng.random((count, 2)), np.cos(angle), np.sin(angle), np.arange(count) < 1000]
    table("a.csv", "x,y,vx,vy,label,mass", [*columns, np.full(count, 0.008)])
    box = "--set domain.lower=[0,0] --set domain.upper=[4,4] --set domain.cells=[4,4]"
    assert not cli("post", f"import a.csv {box}").status
    swarm = begun({"name": "swarm", "leaders": {}}, "a.h5", "nanbu").diagnostics
    assert (swarm["mass"], swarm["leader_fraction"]) == pytest.approx((32, 0.25))
    order = begun(NEMATIC, "a.h5").diagnostics["nematic_order"]
    assert order == pytest.approx(abs(np.exp(2j * angle).mean()), abs=1e-6)


def test_an_export_of_slow_agents_restarts_with_their_headings():
    old = begun(DISCRETE, PEAKED, "discrete", particles=8000).record(0, out="old.h5")
    order = begun(VICSEK, kinpde.post.export(old)[0]).diagnostics["polarisation"]
    assert order == pytest.approx(old.diagnostics["polarisation"][0], abs=1e-9)
    begun(VICSEK | {"speed": "x < 2"}, PEAKED).record(0, out="halted.h5")
    with pytest.warns(kinpde.Notice, match="speed is zero"):
        begun(VICSEK, "halted.h5").record(0.01)


@pytest.mark.parametrize("across", [0.0, 1.0])
def test_given_agents_fill_the_strip(across):
    x, y, angle = np.random.default_rng(3).random((3, 8000))
    path = table("a.csv", "x,y,angle", [4 * x, across * y, 6.28 * angle])
    line = {key: values[:1] for key, values in BOX.items()}
    run = begun(VICSEK | {"radius": 0.5, "speed": "4*density"}, path, "particles", line)
    assert run.record(0).speed[0].mean() == pytest.approx(1, abs=0.02)


def test_a_polar_state_of_a_nematic_law_restarts_with_its_flux():
    case = line(
        {"sigma": 0.2, "symmetry": "nematic"}, {"kind": "formula", "f": "exp(5*cos(theta))"}
    )
    stored = kinpde.Simulation(case, "kinetic").record(0.1, out="old.h5")
    case |= {"initial": {"kind": "file", "path": "old.h5"}}
    new = kinpde.Simulation(case, "kinetic").record(0.1)
    np.testing.assert_allclose(new.flux[0], stored.flux[-1], atol=1e-8)
