"""Pair forces against plain NumPy, the choice of partners, and the patterns of the cases."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import integrate as ode
from scipy import stats

import kinpde
from kinpde.compute.jit import kernel
from kinpde.particles.swarms import twin
from kinpde.particles.swarms.partners import draw_others, match, sample_others
from kinpde.verify.harness import build, observe, solve

TERMS = {
    "cucker_smale": {"strength": 0.8, "scale": 1.2, "gamma": 0.3},
    "motsch_tadmor": {"gamma": 1.5},
    "morse": {"attraction": 2, "attraction_length": 3, "repulsion": 4, "repulsion_length": 0.5},
    "zones": {
        "repulsion": 0.3,
        "alignment": 0.7,
        "attraction": 0.2,
        "radii": [1, 2, 3],
        "core": 0.1,
    },
    "cone": {"angle": 4.0, "p1": 0.9, "p2": 0.2},
}


def swarm(dimensions, model, boundary="unbounded"):
    domain = {"lower": [-3] * dimensions, "upper": [3] * dimensions, "cells": [4] * dimensions}
    return {
        "model": {"name": "swarm", **model},
        "domain": domain | {"boundary": [boundary] * dimensions},
        "time": {"end": 1},
    }


def agents(count, dimensions):
    x, v = np.random.default_rng(3).uniform(-3, 3, (2, count, dimensions))
    x[1], v[2] = x[0], 0  # a coincident pair, and an agent at rest
    return x, v


def kick(case, solver, x, v, changes=None):
    """The acceleration in one step, with the positions held."""
    changes = {"model.frozen": True, **(changes or {})}
    return (
        solve(case, solver, 0.01, changes, lambda *_: {"position": x, "velocity": v})["velocity"]
        - v
    ) / 0.01


def plain_forces(x, v, period=0):
    return twin.accelerations(kinpde.Swarm(**TERMS), x, v, period)


@pytest.mark.parametrize(
    ("dimensions", "boundary"), [(1, "unbounded"), (2, "periodic"), (3, "unbounded")]
)
def test_direct_matches_numpy_with_all_terms(dimensions, boundary):
    x, v = agents(77, dimensions)
    expected = plain_forces(x, v, 6 if boundary == "periodic" else None)
    np.testing.assert_allclose(
        kick(swarm(dimensions, TERMS, boundary), "direct", x, v), expected, atol=1e-11
    )


@pytest.mark.parametrize(
    ("solver", "changes"),
    [
        ("nanbu", {}),
        ("nanbu", {"solver.dt": 0.0025, "model.cone.stochastic": True}),
        ("nanbu_symmetric", {"solver.form": "rejection", "solver.rate_bound": 34}),
        ("bird", {"solver.clock": "exponential"}),
        ("mean_field_mc", {"solver.partners": 32, "model.cone.stochastic": True}),
    ],
)
def test_monte_carlo_gives_the_mean_force(solver, changes):
    x, v = agents(6, 2)
    v[2], copies = 1.0, 8000  # At rest, the first small kick would decide whom it sees.
    found = kick(
        swarm(2, TERMS), solver, np.tile(x, (copies, 1)), np.tile(v, (copies, 1)), changes
    ).reshape(copies, 6, 2)
    expected = plain_forces(x, v)
    allowed = 4 * found.std(axis=0) / copies**0.5 + 0.02 * abs(expected) + 0.02  # with O(ε)
    assert (abs(found.mean(axis=0) - expected) < allowed).all()


@pytest.mark.parametrize("boundary", ["unbounded", "periodic", "reflect"])
def test_the_grid_agrees_with_particles_with_all_terms(boundary):
    group = {
        "position": {"shape": "gaussian", "mean": [1.0], "spread": 0.5},
        "velocity": {"shape": "gaussian", "mean": [1.0], "spread": 0.6},
    }
    model = TERMS | {
        "noise": 0.1,
        "propulsion": {"a": 0.5, "b": 0.3},
        "epsilon": 0.004,
    }
    case = swarm(1, model, boundary) | {"initial": {"kind": "mixture", "groups": [group]}}
    grid = solve(
        case,
        "mean_field_grid",
        1.5,
        {"domain.cells": [120], "solver.n_velocity": 100, "solver.max_speed": 4},
    )
    count = 10_000
    found = solve(case, "nanbu", 1.5, {"solver.particles": count})
    assert abs(grid["mass_balance"]) < 1e-12
    assert (grid["mass_outside"] > 0.05) == (boundary == "unbounded")
    if boundary != "unbounded":  # There the grid's agents stop feeling those who have left.
        for name in ("density", "flux"):
            expected = grid[name].reshape(4, -1).mean(axis=1)
            np.testing.assert_allclose(found[name].ravel(), expected, atol=4 / count**0.5)


def test_the_grid_reports_mass_that_starts_outside():
    changes = {"domain.lower": [0.0], "solver.n_velocity": 40}
    found = solve("cucker_smale_1d", "mean_field_grid", 0.01, changes)
    assert found["mass_outside"] == pytest.approx(0.5, abs=0.01)
    assert found["mass"] + found["mass_outside"] == pytest.approx(1, abs=1e-12)


def test_own_forces_match_their_differential_equation():
    x, v = agents(5, 3)
    v *= 30  # Euler's method would diverge on the cubic term.
    model = {
        "epsilon": 0.0002,
        "propulsion": {"a": 0.7, "b": 0.05},
        "roost": {"centre": [1, 0, 0], "radius": 10, "strength": 0.5},
    }

    def rate(_, state):
        x, v = state.reshape(2, 5, 3)
        r, square = x - [1, 0, 0], (v**2).sum(axis=1, keepdims=True)
        slope = 0.5 * (r**2).sum(axis=1, keepdims=True) * r / 10**4
        return np.ravel(
            [
                v,
                (0.7 - 0.05 * square) * v
                - square * slope
                + v * (v * slope).sum(axis=1, keepdims=True),
            ]
        )

    exact = ode.solve_ivp(rate, (0, 1), np.ravel([x, v]), rtol=1e-9).y[:, -1].reshape(2, 5, 3)
    found = solve(swarm(3, model), "direct", 1.0, initial=lambda *_: {"position": x, "velocity": v})
    np.testing.assert_allclose([found["position"], found["velocity"]], exact, atol=0.02)


@pytest.mark.parametrize("solver", ["direct", "bird"])
def test_a_users_pair_force_runs_in_the_same_kernels(solver):
    def force(offset, v, w):
        rate = (1 + offset[0] ** 2 + offset[1] ** 2) ** -0.05
        return rate * (w[0] - v[0]), rate * (w[1] - v[1]), 0.0

    changes = {"solver.particles": 99, "time.end": 1.0}
    built_in = kinpde.run("cucker_smale_2d", solver, changes, out="a")[solver]
    own = kinpde.run(
        "cucker_smale_2d", solver, changes | {"model.cucker_smale": None}, out="b", pair_force=force
    )[solver]
    np.testing.assert_allclose(own.velocity[-1], built_in.velocity[-1], atol=1e-12)


def test_a_pair_force_that_does_not_compile_is_refused():
    with pytest.raises(kinpde.InputError, match="pair_force must be"):
        kinpde.run("mill", pair_force=lambda offset, v, w: object())


@pytest.mark.parametrize(
    ("dimensions", "gamma", "boundary"),
    [(1, 0.05, "unbounded"), (2, 0.5, "periodic"), (3, 0.0, "reflect"), (3, 1.3, "periodic")],
)
def test_plain_alignment_gives_the_bits_of_the_general_step(dimensions, gamma, boundary):
    x, v = agents(4321, dimensions)
    model = {"cucker_smale": {"strength": 0.8, "scale": 1.2, "gamma": gamma}, "epsilon": 0.01}
    blind_to_nothing = {"model.cone": {"p1": 1.0, "p2": 1.0}}
    plain, general = (
        kick(swarm(dimensions, model, boundary), "nanbu", x, v, changes)
        for changes in (None, blind_to_nothing)
    )
    assert plain.all()
    np.testing.assert_array_equal(plain, general)


def assert_uniform(outcomes, kinds):
    counts = Counter(outcomes)
    assert len(counts) == kinds
    assert stats.chisquare(list(counts.values())).pvalue > 1e-4


def test_independent_partners_are_uniform_and_never_the_agent():
    state, draws = (
        build("mill", "nanbu", {"solver.particles": 5}).state,
        np.empty((4000, 5), np.int32),
    )
    for row in draws:
        draw_others(state.streams.key(), 0, 5, row)
    assert (draws != np.arange(5)).all()
    assert_uniform(((i, j) for row in draws.tolist() for i, j in enumerate(row)), 20)


@pytest.mark.parametrize(("count", "matchings"), [(5, 15), (6, 15), (7, 105)])
def test_matchings_are_uniform(count, matchings):
    pool, outcomes = np.empty(count, np.int32), []
    for key in range(6000):
        match(key, pool)
        assert sorted(pool) == list(range(count))
        outcomes.append(frozenset(frozenset(pool[n : n + 2].tolist()) for n in range(0, count, 2)))
    assert_uniform(outcomes, matchings)


@kernel
def sample_three(keys):
    out, table = np.empty((keys, 3), np.int64), np.empty(8, np.int32)
    for key in range(keys):
        sample_others(key, 2, 7, table, out[key])
    return out


def test_samples_are_uniform_subsets_of_the_others():
    samples = sample_three(4000)
    assert set(samples.ravel()) == {0, 1, 3, 4, 5, 6}
    assert_uniform(map(frozenset, samples.tolist()), 20)


def test_the_error_levels_off_at_the_sampling_error():
    def error(epsilon, count):
        changes = {"model.epsilon": epsilon, "solver.particles": count}
        return np.mean(
            [
                solve("cucker_smale_homogeneous", "nanbu", 1.0, changes | {"seed": s})[
                    "exact_error"
                ]
                for s in range(4)
            ]
        )

    # Ten times smaller ε gains ten times with many particles, and far less with few.
    assert error(0.1, 100_000) > 7 * error(0.01, 100_000)
    assert error(0.1, 200) < 5 * error(0.01, 200)


def pattern(case, end, count=2000, **changes):
    return solve(case, "bird", end, {"solver.particles": count, **changes})


SPEED = math.sqrt(0.7 / 0.05)


@pytest.mark.parametrize(("case", "end"), [("mill", 20.0)])
def test_single_mills(case, end):
    found = pattern(case, end)
    assert found["angular_momentum"] > 0.9
    assert found["polarisation"] < 0.1
    assert found["speed"] == pytest.approx(SPEED, rel=0.02)
    assert found["mass_outside"] == 0


def test_the_mill_in_3d_closes_into_a_hollow_ball():
    x = pattern("mill_3d", 80.0)["position"]
    x -= x.mean(axis=0)
    radii = np.linalg.norm(x, axis=1)
    assert radii.std() < 0.2 * radii.mean()
    assert np.mean(abs(x[:, 2]) > 0.8 * radii) > 0.04  # A torus leaves the poles empty.


def test_the_printed_mill_flies_apart():
    found = solve(
        "mill", "direct", 20.0, {"solver.particles": 200, "model.morse.repulsion": 30 * 200.0}
    )
    assert found["angular_momentum"] < 0.2
    assert found["mass_outside"] > 0.9


def test_double_mill():
    found = pattern("double_mill", 30.0)
    assert abs(found["angular_momentum"]) < 0.1
    assert found["absolute_angular_momentum"] > 0.9
    assert found["speed"] == pytest.approx(SPEED, rel=0.05)


def test_roosting_orbits():
    solver, distances = build("roosting", "bird", {"solver.particles": 1000}), []
    for _ in range(10):
        solver.advance(10.0)
        distances.append((found := observe(solver))["roost_distance"])
    assert 10 < min(distances) <= max(distances) < 25
    assert found["polarisation"] > 0.85
    assert found["speed"] == pytest.approx(SPEED, rel=0.02)


def test_flocks_come_to_rest_unless_the_cone_keeps_them_apart():
    ring, merged = pattern("cucker_smale_2d", 30.0), pattern("flock_merge", 30.0)
    assert max(ring["velocity_variance"], merged["velocity_variance"]) < 1e-12
    assert ring["polarisation"] > 0.999
    radii = np.linalg.norm(ring["position"] - ring["position"].mean(axis=0), axis=1)
    assert radii.std() < 0.2 * radii.mean()
    cone = pattern(
        "cucker_smale_2d", 30.0, **{"model.cone": {"angle": 4 * math.pi / 3, "p2": 0.04}}
    )
    assert cone["spread"] > 5 * ring["spread"]
    assert cone["polarisation"] < 0.5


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
