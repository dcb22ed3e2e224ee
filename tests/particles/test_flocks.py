"""Aligning particles in continuous and discrete time."""

import gymnasium.utils.env_checker
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kinpde
from kinpde.particles.box import PERIODIC, Box
from kinpde.particles.flocks.assignment import assign
from kinpde.particles.flocks.twin import plain_headings
from kinpde.post.curves import square_profile
from kinpde.rl import LeaderEnv, search
from kinpde.verify.flocks import box
from kinpde.verify.harness import build, observe, solve


@given(st.lists(st.floats(2, 12), min_size=2, max_size=3), st.integers(1, 300), st.data())
def test_cell_lists_equal_brute_force(sides, count, data):
    kinds = [data.draw(st.sampled_from(["periodic", "reflect"])) for _ in sides]
    flock = build(
        "vicsek_box",
        "particles",
        box(sides) | {"domain.boundary": kinds, "solver.particles": count},
    ).state
    flock.sum_neighbours()
    offsets = flock.position[:, None] - flock.position
    offsets -= np.equal(kinds, "periodic") * np.rint(offsets / sides) * sides
    expected = ((offsets**2).sum(axis=2) < 1) @ flock.velocity
    np.testing.assert_allclose(flock.sums[:, :count].T, expected, atol=1e-12)


def test_sampling_and_binning_return_the_initial_fields():
    count, changes = 200_000, {"domain.cells": [10]}
    found = observe(build("riemann_shock", "particles", changes | {"solver.particles": count}))
    exact = observe(build("riemann_shock", "kinetic", changes))
    error = np.sqrt(exact["density"] * 15 / count)
    assert (abs(found["density"] - exact["density"]) < 4 * error).all()
    assert (abs(found["flux"] - exact["flux"]) < 4 * error[:, None]).all()


def test_open_ends_do_not_drain_and_rows_keep_their_identity():
    changes = {
        "initial": {"kind": "uniform", "angle": 0.0},
        "model.epsilon": 1.0,
        "domain.cells": [5],
    }
    changes |= {"solver.particles": 20_000, "output.particles": True, "model.radius": 0.1}
    (result,) = kinpde.run("riemann_shock", "particles", changes).values()
    assert abs(result.density[-1] - 1).max() < 4 * np.sqrt(5 / 20_000)
    assert abs(result.diagnostics["mass_balance"]).max() < 1e-12
    x = result.position[..., 0]
    assert np.isnan(x[0, 20_000:]).all()
    assert 0.4 < np.nanmedian(np.diff(x, axis=0)) < np.nanmax(abs(np.diff(x, axis=0))) < 0.5 + 1e-12


@pytest.mark.parametrize("model", [{}, {"name": "ptwa", "lam": 1.0, "alpha": 0.5, "radius": 0.2}])
def test_walls_act_alike_on_particles_and_on_f(model):
    changes = {
        "model": model,
        "model.radius": 0.2,
        "model.epsilon": 1.0,
        "initial": {"kind": "uniform", "angle": 0.6},
    }
    changes |= {"domain.boundary": ["reflect"], "domain.upper": [3.0]}
    kinetic = solve(
        "riemann_shock", "kinetic", 2.0, changes | {"domain.cells": [120], "solver.nonlocal": True}
    )
    found = solve(
        "riemann_shock",
        "particles",
        2.0,
        changes | {"domain.cells": [6], "solver.particles": 20_000},
    )
    expected = kinetic["flux"].reshape(6, -1, 2).mean(axis=1)
    assert abs(found["flux"] - expected).max() < 4 * np.sqrt(kinetic["density"].max() * 6 / 20_000)


def rotation(result):
    x, y = np.meshgrid(result.x, result.y, indexing="ij")
    flux = result.flux[-1]
    return abs(np.sum(x * flux[..., 1] - y * flux[..., 0])) / np.sum(
        np.hypot(x, y) * result.density[-1]
    )


def test_the_vortex_forms_at_both_scales_with_one_profile():
    results = kinpde.run("vortex", set={"solver.dt": 0.05})
    assert min(map(rotation, results.values())) > 0.7
    kinetic, particles = (
        np.mean([square_profile(r, n)[1] for n in range(-5, 0)], axis=0) for r in results.values()
    )
    assert kinetic[:5].max() < 0.1
    assert abs(kinetic - particles).sum() < 0.1 * kinetic.sum()


def test_a_confining_disk_gives_a_mill():
    result = kinpde.run("macro_mill", set={"domain.cells": [50, 50]})["macro"]
    assert rotation(result) > 0.85
    assert result.density[-1, 22:28, 22:28].max() < 0.05 * result.density[-1].max()


LED = {"solver.particles": 200, "model.stop": None}


@pytest.mark.parametrize("kind", ["angular", "vectorial"])
def test_without_leaders_their_settings_change_no_bit(kind):
    idle = {"count": 0, "capacity": 3, "interval": 1, "placement": "grid", "success": 0.5}
    runs = [
        solve(
            "leader_follower",
            "discrete",
            10.0,
            LED | {"model.noise_kind": kind, "model.leaders": leaders},
        )
        for leaders in (idle, None)
    ]
    np.testing.assert_equal(*runs)


@given(
    st.integers(1, 60),
    st.integers(0, 12),
    st.none() | st.floats(0.5, 30),
    st.sampled_from(["random", "centre", "grid", "periphery"]),
)
def test_a_noisy_step_equals_plain_numpy(count, capacity, visual_range, placement):
    leaders = {
        "count": count,
        "capacity": capacity,
        "visual_range": visual_range,
        "placement": placement,
        "interval": 2,
    }
    solver = build(
        "leader_follower", "discrete", LED | {"model.leaders": leaders, "domain.upper": [20.0, 7.0]}
    )
    # Agents that are all alone turn by their noise and nothing else.
    lonely = build(
        "leader_follower", "discrete", LED | {"model.leaders": None, "model.radius": 1e-9}
    )
    for step in range(2):
        before, alone = observe(solver), observe(lonely)["velocity"] @ [1, 1j]
        expected = plain_headings(
            solver.state.model,
            solver.state.domain.sides,
            before["position"] @ [1, 1j],
            before["velocity"] @ [2, 2j],
            step == 0,
        )
        solver.advance(0.5)
        lonely.advance(0.5)
        noise, after = observe(lonely)["velocity"] @ [1, 1j] / alone, observe(solver)
        assert 0.09 < abs(np.angle(noise)).max() <= 0.1
        np.testing.assert_allclose(after["velocity"] @ [2, 2j], expected * noise, atol=1e-11)
        assert after["largest_leader_load"] <= capacity


@given(
    st.integers(0, 2**32),
    st.integers(1, 400),
    st.integers(0, 6),
    st.sampled_from([np.inf, 0.25, 3.0]),
    st.sampled_from([(16.0, 16.0), (512.0, 0.5), (0.5, 512.0)]),
    st.sampled_from(["even", "clump", "lattice", "one point"]),
)
@settings(max_examples=150)
def test_assignment_equals_brute_force(seed, leaders, capacity, visual_range, sides, layout):
    followers, rng = 700, np.random.default_rng(seed)
    x = rng.random((followers + leaders, 2))
    if layout == "lattice":  # Exact ties abound, also with the visual range.
        x = np.floor(16 * x) / 16
    x[followers:] *= {"clump": 0.05, "one point": 0.0}.get(layout, 1.0)
    x *= sides
    offsets = x[:followers, None] - x[followers:]
    distances = np.linalg.norm(offsets - np.rint(offsets / sides) * sides, axis=2)
    room, expected = np.full(leaders, capacity), np.full(followers, -1)
    for follower, row in enumerate(distances):
        row[room == 0] = np.inf
        if row.min() < visual_range:
            expected[follower] = row.argmin()
            room[row.argmin()] -= 1
    order, found = rng.permutation(len(x)), np.empty(followers, np.int32)
    periodic = Box(np.array([-2.0, 1.0]), np.array(sides), np.full(2, PERIODIC))
    planes, slots = (x[order] + periodic.lower).T.copy(), order.argsort().astype(np.int32)
    assign(planes, slots, capacity, visual_range, periodic, found)
    np.testing.assert_array_equal(found, expected)


def test_vectorial_noise_has_the_exact_order_after_one_step():
    changes = {
        "model.noise_kind": "vectorial",
        "model.noise": 0.8,
        "initial.angle": 0.0,
        "solver.particles": 20_000,
    }
    found = solve("leader_follower", "discrete", 0.5, changes)["velocity"][:, 0] / 0.5
    exact = np.cos(np.angle(1 + 0.8 * np.exp(2j * np.pi * np.arange(999) / 999))).mean()
    assert found.mean() == pytest.approx(exact, abs=4 * found.std() / len(found) ** 0.5)


@pytest.mark.parametrize(("interval", "success"), [(1, 0.3), ("never", 1.0)])
def test_leaders_synchronise_with_their_probability_and_otherwise_keep_their_heading(
    interval, success
):
    leaders = {"count": 2000, "interval": interval, "success": success}
    solver = build(
        "leader_follower",
        "discrete",
        {
            "solver.particles": 2000,
            "model.leaders": leaders,
            "model.radius": 1e-9,
            "model.noise": 0.0,
        },
    )
    before = observe(solver)["velocity"]
    solver.advance(0.5)
    turned = (abs(observe(solver)["velocity"] - before) > 1e-12).any(axis=1).mean()
    assert turned == pytest.approx(
        success * (interval == 1), abs=4 * np.sqrt(success * (1 - success) / 2000)
    )


def test_the_stop_criterion_and_the_diagnostics():
    led = kinpde.run("leader_follower", "discrete", {"model.stop": {"window": 4, "every": 5}})[
        "discrete"
    ]
    series = led.diagnostics
    checks = series["polarisation"][5::5] >= 0.95
    assert led.status == "complete"
    assert led.time[-1] == 0.5 * led.steps == 2.5 * len(checks) < 150
    assert checks[-5:].tolist() == [False, True, True, True, True]
    assert series["time_to_order"][-1] == led.time[np.argmax(series["polarisation"] >= 0.95)]
    assert series["leader_load"][1:] == pytest.approx(10)
    assert 0 < series["turnover"].max() <= 100 / 990
    moments = [np.mean(series["polarisation"][1:] ** power) for power in (1, 2, 4)]
    assert series["susceptibility"][-1] == pytest.approx(1000 * (moments[1] - moments[0] ** 2))
    assert series["binder"][-1] == pytest.approx(1 - moments[2] / (3 * moments[1] ** 2))
    assert led.name == "discrete"
    assert led.label[-1].tolist() == [0] * 990 + [1] * 10


def test_the_environment_passes_gymnasiums_checker():
    gymnasium.utils.env_checker.check_env(LeaderEnv(), skip_render_check=True)


def test_zero_action_is_the_fixed_rule():
    environment = LeaderEnv()
    environment.reset(seed=7)
    rewards = [environment.step(np.zeros(10))[1] for _ in range(12)]
    assert rewards[-1] == solve("leader_follower", "discrete", 6.0, {"seed": 7})["polarisation"]


def test_the_learned_policy_beats_the_fixed_rule_on_fresh_seeds():
    environment = LeaderEnv(steps=30)
    gains = search.search(environment, generations=3, population=8, episodes=4, seed=0)
    gain = search.returns(environment, gains, range(30)) - search.returns(
        environment, search.FIXED_RULE, range(30)
    )
    assert gain.mean() > 2 * gain.std(ddof=1) / 30**0.5
