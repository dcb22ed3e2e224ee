"""Speeds that vary in place or with the crowd, at sides and between them."""

import numpy as np
import pytest

import kinpde
from tests.helpers import ALIGNED, SIGMAS, line

FREE = {"rate": 0, "sigma": 1}
DOOR = {"kind": "inflow", "density": 1, "angle": 0.2}


def plane(model, initial, upper, cells, boundary, **domain):
    domain |= {"lower": [0, 0], "upper": upper, "cells": cells, "boundary": boundary}
    return line(model, initial) | {"domain": domain}


def test_particles_keep_the_steady_density_among_narrow_stripes():
    speed, count = "(1 + 0.8*sin(40*pi*x))", 100_000
    start = {"kind": "formula", "density": f"0.6/{speed}", "angle": 0, "concentration": 0}
    case = line(FREE | {"speed": speed}, start, 1, 200)
    run = kinpde.Simulation(case, "particles", {"solver.particles": count})
    before = run.density.reshape(20, 10).mean(axis=0)
    run.run(0.3)
    after = run.density.reshape(20, 10).mean(axis=0)
    np.testing.assert_allclose(after, before, atol=0.1 + SIGMAS * (60 / count) ** 0.5)


def test_a_beam_is_delayed_by_a_slow_stripe_in_a_long_box():
    model = {"rate": 0, "sigma": 1e-9, "epsilon": 10, "speed": "1 - 0.95*exp(-(x - 2)**2/0.04)"}
    agents = {"position": np.full((50, 1), 0.5), "angle": 0}
    run = kinpde.Simulation(
        line(model, {"kind": "function"}, 100, 1000), "particles", initial=lambda x: agents
    )
    run.run(6)
    x = np.linspace(0, 4, 40_001)
    delay = 4 * np.mean(1 / (1 - 0.95 * np.exp(-((x - 2) ** 2) / 0.04)) - 1)
    np.testing.assert_allclose(run.state.position[:, 0], 6.5 - delay, atol=0.02)


def test_a_stripe_that_steps_cannot_follow_gets_a_notice():
    case = line(FREE | {"speed": "1 - 0.9*exp(-(x - 2.01)**2/1e-4)"}, ALIGNED)
    with pytest.warns(kinpde.Notice, match="narrower than a cell"):
        kinpde.Simulation(case, "particles", {"solver.particles": 100}).record(0.1)


def test_slow_agents_far_away_do_not_lengthen_the_step_at_a_door():
    """None that enter can pass ln(1 + 50 t)/5 = 0.48."""
    start = {"kind": "formula", "density": "0.1*(x > 1.5)", "angle": 0}
    case = line(FREE | {"speed": "10*exp(-5*x)"}, start, 2, 200, [DOOR, "outflow"])
    run = kinpde.Simulation(case, "particles", {"solver.particles": 5000})
    run.run(0.2)
    assert run.density[:50].any()
    assert not run.density[50:140].any()


@pytest.mark.parametrize("across", ["reflect", "periodic"])
def test_a_door_under_a_speed_law_keeps_the_balance(across):
    sides = [[DOOR | {"density": "3*(y < 0.5)"}, "outflow"], across]
    model = {"sigma": 0.3, "speed": "1/(1 + density/10)"}
    run = kinpde.Simulation(plane(model, ALIGNED, [2, 1], [20, 10], sides), "kinetic")
    run.run(1)
    assert abs(run.diagnostics["mass_balance"]) < 1e-13


@pytest.mark.parametrize("crowd", ["density", "flux"])
def test_a_stream_in_a_channel_is_fed_at_its_own_density(crowd):
    model = {"sigma": 0.05, "speed": f"1/(1 + {crowd}/4)", "radius": 0.1}
    start = {"kind": "formula", "density": "4*(abs(y - 4) < 1)", "angle": 0}
    walls = [{"shape": "box", "lower": [-1, 3], "upper": [3, 5], "keep": "inside"}]
    case = plane(model, start, [2, 8], [8, 32], ["outflow", "reflect"], walls=walls)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 20_000})
    run.run(2)
    assert run.diagnostics["mass"] == pytest.approx(16, rel=SIGMAS / 20_000**0.5)


def test_crossings_follow_agents_that_an_operator_moves():
    class Wind(kinpde.Operator):
        def advance(self, state, dt):
            state.position[:, 0] = (state.position[:, 0] + dt) % 4

    case = line(FREE | {"speed": 0}, ALIGNED) | {"output": {"particles": True}}
    run = kinpde.Simulation(case, "particles", {"solver.particles": 50}, operators=[Wind()])
    found = kinpde.post.observe(run.record(12, 3), "msd")
    np.testing.assert_allclose(found.value, found.x**2, atol=1e-9)


def test_a_function_of_each_agent_is_followed_like_its_formula():
    def speed(x, y):
        return np.array(
            [1 - 0.95 * np.exp(-((a - 2) ** 2) / 0.04) for a, _ in zip(x, y, strict=True)]
        )

    def reached(speed):
        model = {"rate": 0, "sigma": 1e-9, "epsilon": 10, "speed": speed}
        case = plane(model, {"kind": "function"}, [10, 3], [5, 3], ["periodic"] * 2)
        agent = {"position": [[0.5, 1]], "angle": 0}
        run = kinpde.Simulation(case, "particles", initial=lambda x, y: agent)
        run.run(6)
        return run.state.position[0, 0]

    assert reached(speed) == pytest.approx(reached("1 - 0.95*exp(-(x - 2)**2/0.04)"), abs=2e-3)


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
