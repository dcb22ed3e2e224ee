"""Topological partners, labels, and what leaders do to a flock."""

import numpy as np
import pytest
from scipy import linalg, spatial, stats

from kinpde.particles.swarms.topological import Neighbourhoods
from kinpde.particles.swarms.twin import brute_force
from kinpde.verify.harness import build, observe, solve
from kinpde.verify.topological import awkward_points
from tests.particles.test_swarms import swarm


def state_at(x):
    start = {"position": x, "velocity": 0 * x}
    return build(swarm(x.shape[1], {}), "direct", initial=lambda *_: start).state


@pytest.mark.parametrize("name", ["clustered", "collinear", "coincident"])
@pytest.mark.parametrize(("subsample", "k"), [(150, 6), (900, 40), (20, 20)])
def test_the_partner_is_uniform_over_the_k_nearest(name, subsample, k):
    x = awkward_points(900, 5)[name]
    state, near = state_at(x), Neighbourhoods(len(x), k / subsample, subsample)
    near.advance(state, 0.0)
    chosen, draws = near.tree.agents, np.empty((25 * k, len(x)), np.int32)
    assert len(set(chosen)) == subsample
    for row in draws:
        near.draw(state, row)
    statistic = freedom = 0
    for agent, partners in enumerate(draws.T):
        found, counts = np.unique(partners, return_counts=True)
        assert found.tolist() == sorted(brute_force(x, chosen, agent, k))
        statistic, freedom = (
            statistic + stats.chisquare(counts).statistic,
            freedom + len(counts) - 1,
        )
    assert abs(statistic - freedom) < 4 * np.sqrt(2 * freedom)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e80])
def test_partners_have_uniform_ranks_at_any_scale(dimensions, scale):
    rng, count, k = np.random.default_rng(dimensions), 30_000, 25
    x = rng.standard_cauchy((count, dimensions)) * rng.choice([1e-6, 1.0], (count, 1))
    x[:300] += 1e9
    state, near = state_at(scale * x), Neighbourhoods(count, k / 2000, 2000)
    near.advance(state, 0.0)
    near.draw(state, partners := np.empty(count, np.int32))
    chosen = near.tree.agents
    assert abs((chosen < 300).sum() - 20) <= 2
    listed = chosen[spatial.KDTree(x[chosen]).query(x, k + 1)[1]]
    others = listed != np.arange(count)[:, None]
    ranks = (np.cumsum(others, axis=1) - 1)[others & (listed == partners[:, None])]
    assert (len(ranks), ranks.max()) == (count, k - 1)
    assert stats.chisquare(np.bincount(ranks)).pvalue > 1e-4


def test_the_microscopic_step_matches_numpy():
    rng, dt = np.random.default_rng(1), 1e-7
    x, v, label = (
        rng.normal(500, 25, (400, 2)),
        rng.normal(0, 3, (400, 2)),
        rng.integers(3, size=400) / 2,
    )
    x[1] = x[0]
    changes = {"model.frozen": True, "model.epsilon": dt, "model.leaders.switching": None}
    changes |= {"model.leaders.centre_strength": 0.75}
    found = solve(
        "leaders_two_sources",
        "topological_direct",
        dt,
        changes,
        lambda *_: {"position": x, "velocity": v, "label": label},
    )
    near = np.array([brute_force(x, np.arange(400), i, 4) for i in range(400)])
    d, lead = x[near] - x[:, None], label[:, None]
    force = -100 * (d / np.maximum((d**2).sum(axis=2, keepdims=True), 1e-6)).mean(axis=1)
    force += (1 - lead) * (12 * (v[near].mean(axis=1) - v) + 0.7 * d.mean(axis=1))
    force += lead * 5 * (10 - (v**2).sum(axis=1, keepdims=True)) * v
    for place, radius, sign in (
        ([300, 500], 200, 1),
        ([1000, 500], 200, 1),
        (x.mean(axis=0), 1, -1),
    ):
        r = np.linalg.norm(place - x, axis=1, keepdims=True)
        force += lead * 0.75 * (place - x) / r / (1 + np.exp(sign * (r - radius) / 200))
    np.testing.assert_allclose((found["velocity"] - v) / dt, force, rtol=1e-3, atol=0.02)


def test_cucker_smale_terms_work_in_the_topological_ball():
    changes = {
        "model.zones": None,
        "model.cucker_smale": {"gamma": 2.0},
        "model.motsch_tadmor": {},
        "model.frozen": False,
    }
    micro = solve(
        "topological_validation", "topological_direct", 1.0, changes | {"solver.particles": 1000}
    )
    meso = solve(
        "topological_validation",
        "topological_nanbu",
        1.0,
        changes | {"solver.particles": 1000, "solver.subsample": 500},
    )
    assert np.std(meso["velocity"] - micro["velocity"]) < 0.1 * np.std(micro["velocity"])


def labels_after(end, switching, count=40_000, start=None):
    case = swarm(2, {"frozen": True, "leaders": {"switching": switching}})
    start = start or {"position": np.zeros((count, 2)), "velocity": np.zeros((count, 2))}
    return solve(case, "nanbu", end, initial=lambda *_: start)["label"]


def test_levels_follow_the_master_equation():
    rates = np.array([[0, 0.8, 0.2], [0.3, 0, 0.5], [0.6, 0.1, 0]])
    labels = labels_after(1.0, {"kind": "levels", "rates": rates})
    exact = np.linalg.matrix_power(np.eye(3) + 0.01 * (rates - np.diag(rates.sum(axis=1))), 100)[0]
    np.testing.assert_allclose(
        [np.mean(labels == level) for level in (0, 0.5, 1)], exact, atol=4 * 0.5 / 200
    )


def test_continuous_jumps_have_the_exact_moments():
    size, spread, rate = 0.3, 1.2, 4.0 * 0.5
    labels = labels_after(
        1.0, {"kind": "jumps", "frequency": 4.0, "probability": 0.5, "size": size, "spread": spread}
    )
    second = size**2 * (1 + spread**2)
    generator = rate * np.array(
        [[0, 0, 0], [size / 2, -size, 0], [second / 3, size - second, second - 2 * size]]
    )
    exact = linalg.expm(generator)[:, 0]
    assert 0 <= labels.min() < labels.max() <= 1
    for power in (1, 2):
        assert np.mean(labels**power) == pytest.approx(
            exact[power], abs=4 * np.std(labels**power) / 200
        )


def test_density_dependent_rates():
    # Followers sit with the leaders or one width away; each side then sees a known concentration.
    x = np.repeat([[0.0, 0.0], [0.0, 0.0], [2.0, 0.0]], 20_000, axis=0)
    start = {"position": x, "velocity": 0 * x, "label": np.repeat([1, 0, 0], 20_000)}
    labels = labels_after(
        0.01, {"kind": "density", "to_leader": 50, "to_follower": 80, "width": 2.0}, start=start
    )
    away = 1 - np.exp(-1)
    np.testing.assert_allclose(
        labels.reshape(3, -1).mean(axis=1),
        [1 - 0.8 * away / 2, 0, 0.5 * away],
        atol=4 * 0.5 / 20_000**0.5,
    )


def test_target_oriented_rates_follow_their_thresholds():
    rng = np.random.default_rng(2)
    x, v, label = (
        rng.normal(500, 25, (400, 2)),
        rng.normal(0, 3, (400, 2)),
        rng.integers(2, size=400),
    )
    changes = {
        "model.frozen": True,
        "model.leaders.switching": {"to_leader": 100, "to_follower": 100},
        "model.leaders.speed_squared": 10.0,
    }
    found = solve(
        "leaders_one_source",
        "topological_direct",
        0.01,
        changes,
        lambda *_: {"position": x, "velocity": v, "label": label},
    )
    near = np.array([brute_force(x, np.arange(400), i, 4) for i in range(400)])
    drive = (
        5 * (10 - (v**2).sum(axis=1, keepdims=True)) * v
        - 0.7 * (x[near].mean(axis=1) - x)
        - 12 * (v[near].mean(axis=1) - v)
    )
    cosine = np.cos(np.angle((drive @ [1, 1j]) / (([300, 500] - x) @ [1, 1j])))
    np.testing.assert_array_equal(found["label"], np.where(label, cosine >= 0.3, cosine >= 0.7))


def test_the_flock_splits_with_leaders_and_stays_whole_without():
    larger = {"model.epsilon": 0.02, "solver.particles": 400}
    led = solve("leaders_free", "topological_direct", 250.0, larger)
    alone = solve(
        "leaders_free",
        "topological_direct",
        100.0,
        larger | {"model.leaders.switching.to_leader": 0.0},
    )
    assert alone["clusters"] == 1 < led["clusters"]
    assert led["leader_fraction"] == pytest.approx(0.02 / 0.42, abs=4 * (0.05 / 400) ** 0.5)


@pytest.mark.parametrize(
    ("solver", "size"),
    [
        ("topological_direct", {}),
        ("topological_nanbu", {"solver.particles": 600, "solver.subsample": 400}),
    ],
)
def test_the_flock_reaches_the_source_with_target_oriented_rates(solver, size):
    built, distances = build("leaders_one_source", solver, size), []
    while len(distances) < 18 and min(distances, default=99) > 30:
        built.advance(5.0)
        distances.append(np.linalg.norm(observe(built)["position"].mean(axis=0) - [300, 500]))
    assert distances[0] > 150
    assert min(distances) < 30
