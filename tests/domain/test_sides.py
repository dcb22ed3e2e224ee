"""Open sides of the box, and their corners with closed ones."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import special

import kinpde
from tests.helpers import ALIGNED, SIGMAS, line

BLOB = {"kind": "formula", "density": "1e-9 + exp(-2*(x - 5)**2)", "concentration": 0}
FREE = {"rate": 0, "sigma": 1, "radius": 0.3}
DOOR = {"kind": "inflow", "density": 2, "angle": 1}


@pytest.mark.parametrize(
    ("closed", "speed", "axes"),
    list(
        itertools.product([["diffuse", "reflect"], "reflect"], [1, "1 + 0.1*y"], [(0, 1), (1, 0)])
    ),
)
def test_no_mass_leaks_where_an_inflow_meets_a_closed_side(closed, speed, axes):
    sides = [closed, [DOOR, "reflect"]]
    domain = {"lower": [0, 0], "upper": [4, 3], "cells": [16, 12]}
    domain["boundary"] = [sides[axis] for axis in axes]
    start = {"kind": "formula", "angle": "-1.7 + 0.5*sin(x + y)"}
    case = line({"sigma": 0.3, "speed": speed}, start) | {"domain": domain}
    run = kinpde.Simulation(case, "kinetic")
    run.run(10)
    assert abs(run.diagnostics["mass_balance"]) < 1e-12


def test_an_outflow_side_that_feeds_mass_back_gets_a_notice():
    with pytest.warns(kinpde.Notice, match="feeds back.*absorb"):
        kinpde.Simulation(line(FREE, BLOB, 10, 100, "outflow"), "kinetic").run(100)


def test_an_absorbing_side_is_the_same_for_grids_and_particles():
    count = 20_000
    kept = []
    for solver, changes in (("kinetic", {}), ("particles", {"solver.particles": count})):
        run = kinpde.Simulation(line(FREE, BLOB, 10, 100, "absorb"), solver, changes)
        first = run.diagnostics["mass"]
        run.run(40)
        assert abs(run.diagnostics["mass_balance"]) < 1e-12
        kept.append(run.diagnostics["mass"] / first)
    assert 0.2 < kept[0] < 0.4
    assert kept[1] == pytest.approx(kept[0], abs=SIGMAS * (0.25 / count) ** 0.5)


@pytest.mark.parametrize("solver", ["kinetic", "macro"])
def test_a_stream_leaves_between_absorbing_sides_at_the_speed_c1(solver):
    case = line({"sigma": 0.1, "epsilon": 0.01}, {"kind": "uniform", "angle": 0}, 10, 200, "absorb")
    run = kinpde.Simulation(case, solver)
    run.run(4)
    lost = 4 * kinpde.coefficients.vicsek(0.1).c1
    assert run.diagnostics["outflow"] == pytest.approx(lost, rel=5e-3)


def test_nobody_is_felt_beyond_an_absorbing_side():
    model = {"rate": 0, "sigma": 1, "speed": "density", "radius": 1}
    case = line(model, {"kind": "uniform"}, 4, 400, "absorb")
    felt = kinpde.Simulation(case, "kinetic", {"solver.nonlocal": True}).record(0).speed[0]
    np.testing.assert_allclose(felt[[0, 200, -1]], [0.5, 1, 0.5], atol=0.01)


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
