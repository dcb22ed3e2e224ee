"""Sampled solvers have no hidden bias, and coarse steps are noticed."""

import numpy as np
import pytest
from scipy import stats

import kinpde
from kinpde.models.swarm import Swarm
from kinpde.particles.neighbours.partition import partition
from kinpde.particles.swarms import influence
from kinpde.verify.forces import group
from kinpde.verify.forces import swarm as mixture
from kinpde.verify.harness import build, observe, solve
from kinpde.verify.topological import awkward_points
from tests.particles.test_swarms import kick, swarm


@pytest.mark.parametrize("name", ["clustered", "collinear", "coincident"])
def test_a_partition_holds_every_agent_once_inside_its_boxes(name):
    x = awkward_points(500, 3)[name]
    tree = partition(x, 7, 0.0)
    np.testing.assert_array_equal(np.sort(tree.agents), np.arange(500))
    np.testing.assert_array_equal(tree.points.T, x[tree.agents])
    for (first, last), box in zip(tree.spans, tree.boxes, strict=True):
        held = tree.points[:, first:last]
        np.testing.assert_array_equal(box, [held.min(axis=1), held.max(axis=1)])


def test_a_far_group_of_two_neighbourhoods_ignores_the_flock():
    model = {
        "topological_mass": 0.01,
        "zones": {"repulsion": 100, "alignment": 12, "attraction": 0.7},
    }
    groups = [
        group([1e3, 0], [0, 0], 25, 0, weight=0.02),
        group([0, 0], [0, 0], 25, 0, weight=0.98),
    ]
    case = mixture("", model, groups, 4000)
    built = build(case, "topological_nanbu", {"solver.subsample": 400})
    before = observe(built)["position"][:80].mean(axis=0)
    built.advance(4.0)
    assert np.linalg.norm(observe(built)["position"][:80].mean(axis=0) - before) < 3


@pytest.mark.parametrize("solver", ["bird", "mean_field_mc"])
def test_a_far_group_keeps_its_velocity_under_motsch_tadmor(solver):
    groups = [group([30], [1], 0.3, 0.1, weight=0.02), group([0], [0], 0.3, 0.1, weight=0.98)]
    case = mixture("", {"motsch_tadmor": {"gamma": 1.0}}, groups, 10_000)
    # The flock's share of the group's influence is 0.98/31² over 0.02 × 0.87, so about 0.055.
    assert solve(case, solver, 2.0)["velocity"][:200].mean() == pytest.approx(0.89, abs=0.035)


@pytest.mark.parametrize(
    ("axes", "boundary", "scale", "gamma"),
    [
        (1, "unbounded", 1.0, 1.0),
        (2, "periodic", 0.3, 0.5),
        (3, "unbounded", 0.05, 2.0),
        (2, "reflect", 1.0, 20.0),
    ],
)
def test_partners_are_drawn_in_proportion_to_their_influence(axes, boundary, scale, gamma):
    x = np.random.default_rng(axes).uniform(-3, 3, (120, axes))
    model = Swarm(motsch_tadmor={"scale": scale, "gamma": gamma})
    state = build(
        swarm(axes, {}, boundary), "direct", initial=lambda *_: {"position": x, "velocity": x}
    ).state
    law = influence.RelativeAlignment(model, state.box, 120, 1)._law
    tree, counts, out = (
        partition(state.position, 8, 0.0),
        np.zeros((120, 120)),
        np.empty(120, np.int32),
    )
    for key in range(1500):
        influence._draw(0, 120, tree, np.flatnonzero(tree.children == 0), law, key, out)
        counts[tree.agents, out] += 1
    d = x - x[:, None]
    d -= (boundary == "periodic") * 6 * np.rint(d / 6)
    expected = (1 + (d**2).sum(axis=2) / scale**2) ** -gamma
    expected *= 1500 / expected.sum(axis=1, keepdims=True)
    common = expected > 5
    assert (
        stats.chi2.sf(((counts - expected)[common] ** 2 / expected[common]).sum(), common.sum())
        > 1e-4
    )
    assert counts[~common].sum() == pytest.approx(
        expected[~common].sum(), abs=4 * expected[~common].sum() ** 0.5 + 1
    )


@pytest.mark.parametrize("boundary", ["unbounded", "periodic", "reflect"])
@pytest.mark.parametrize("zones", [{}, {"core": 0.05}, {"radii": [0.4, 1, 2]}])
def test_the_mesh_and_the_sampled_rest_make_up_the_whole_repulsion(boundary, zones):
    shares = (np.arange(3000) + 0.5) / 3000
    x = (6 * shares - 3 + 0.6 * np.sin(2 * np.pi * shares) + 0.3 * np.sin(4 * np.pi * shares))[
        :, None
    ]
    case = swarm(1, {"zones": {"repulsion": 1.0, **zones}}, boundary)
    exact, found = (
        kick(case, "direct", x, 0 * x),
        kick(case, "mean_field_mc", x, 0 * x, {"solver.partners": 1000}),
    )
    gaps = (found - exact).reshape(30, -1).mean(axis=1)[1:-1]
    assert abs(gaps).max() < 0.02 * abs(exact).max() + 0.004


LINE = [group([0.0], [0.0], 1.0, 0.3)]
FAR = [group([1e3], [0], 1, 0, weight=0.0102), group([0], [0], 1, 0, weight=0.9898)]
NEAR = [group([30], [1], 0.3, 0.1, weight=0.02), group([0], [0], 0.3, 0.1, weight=0.98)]
SINGULAR = {"zones": {"repulsion": 1.0, "alignment": 1.0, "attraction": 1.0}, "cone": {"p2": 1.0}}
DOUBTFUL = [
    *(
        (
            "cucker_smale_homogeneous",
            name,
            {"model.epsilon": 0.4, "time.save_every": 1.0, "solver.particles": 300},
            "lower model.epsilon",
        )
        for name in ("nanbu", "nanbu_symmetric", "bird", "direct", "mean_field_mc")
    ),
    ("topological_validation", "topological_direct", {"solver.dt": 0.5}, "lower solver.dt"),
    ("topological_validation", "topological_nanbu", {"model.epsilon": 0.5}, "coarse for alignment"),
    ("mill", "direct", {"model.epsilon": 0.5, "solver.particles": 50}, "the step is coarse"),
    ("riemann_shock", "particles", {"solver.dt": 0.01, "solver.particles": 300}, "lower solver.dt"),
    (
        "ptwa_relaxation",
        "particles",
        {"solver.dt": 0.9, "solver.particles": 300},
        "lower solver.dt",
    ),
    (mixture("", SINGULAR, LINE, 2000), "nanbu", {}, "heat the swarm"),
    (
        mixture("", {"zones": {"alignment": 1.0}, "topological_mass": 0.01}, FAR, 10_000),
        "topological_nanbu",
        {"solver.subsample": 150},
        "raise solver.subsample",
    ),
    (
        mixture("", {"motsch_tadmor": {"gamma": 1.0}, "topological_mass": 0.9}, NEAR, 1000),
        "topological_nanbu",
        {"time.end": 0.1},
        "raise solver.influence_samples",
    ),
]


@pytest.mark.parametrize(("case", "solver", "changes", "remedy"), DOUBTFUL)
def test_a_doubtful_particle_run_names_the_key_to_change(case, solver, changes, remedy):
    with pytest.warns(kinpde.Notice):
        result = kinpde.run(case, solver, changes)[solver]
    assert sum(remedy in sentence for sentence in result.notices) == 1
