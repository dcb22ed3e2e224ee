"""Open sides of the box, and their corners with closed ones."""

import itertools

import numpy as np
import pytest

import kinpde
from tests.helpers import SIGMAS, line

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
