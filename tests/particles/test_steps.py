"""Particles where features meet: sides, walls, laws, few neighbours and a user's operators."""

import math

import numpy as np
import pytest

import kinpde
from kinpde.verify.checks import SIGMAS
from kinpde.verify.flocks import DISK, ISOTROPIC, noiseless_errors, simulation
from tests.helpers import assert_same_results, line

pytestmark = pytest.mark.filterwarnings("ignore::kinpde.errors.Notice")

FREE = {"rate": 0, "sigma": 0.05}
WAVE = "(1 + 0.4*sin(pi*x/2))"


def assert_steady(sim, end):
    """The start is steady, so each cell's count differs from its first by sampling alone."""
    volume = sim.state.domain.cell_volume / sim.state.weight
    first = sim.density * volume
    sim.run(until=end)
    last = sim.density * volume
    assert np.all(np.abs(last - first) <= SIGMAS * np.sqrt(first + last))
    assert not sim.notices


@pytest.mark.parametrize(
    ("components", "boundary"),
    [
        (3, ["periodic", "diffuse"]),
        (2, ["diffuse"]),
        (3, ["diffuse"]),
        (2, ["diffuse", ["reflect", "diffuse"]]),
        (3, ["diffuse", ["reflect", "diffuse"]]),
        (3, ["diffuse", "diffuse", "reflect"]),
    ],
)
def test_an_even_crowd_stays_even_and_whole_between_diffuse_sides(components, boundary):
    sim = simulation(FREE | {"components": components}, boundary, 20_000, cells=4)
    assert_steady(sim, 8)
    assert sim.diagnostics["outflow"] == 0
    squares = sim.state.velocity**2
    assert squares.sum(axis=1) == pytest.approx(1, abs=1e-12)
    error = SIGMAS * squares.std() / math.sqrt(len(squares))
    assert squares.mean(axis=0) == pytest.approx(1 / components, abs=error)


@pytest.mark.parametrize(("axes", "components"), [(1, 2), (1, 3), (2, 2), (2, 3), (3, 3)])
def test_a_flight_goes_on_from_where_it_met_a_diffuse_side(axes, components):
    model = {"rate": 0, "sigma": 0, "components": components}
    boundary = ["diffuse"] + ["periodic"] * (axes - 1)
    sim = simulation(model, boundary, 4000, solver={"dt": 0.2})
    heading = np.array([-0.6, 0.8, 0.0][:components])
    start = np.array([0.06, 0.5, 0.5][:components])
    sim.state.position[:] = start
    sim.state.velocity[:] = heading
    sim.run(until=0.2)
    state = sim.state
    assert np.abs(state.position - (start + 0.1 * heading + 0.1 * state.velocity)).max() < 1e-9
    cos = state.velocity[:, 0]
    lambert = math.pi / 4 if components == 2 else 2 / 3
    assert cos.mean() == pytest.approx(lambert, abs=SIGMAS * cos.std() / math.sqrt(len(cos)))


@pytest.mark.parametrize("components", [2, 3])
def test_only_the_open_side_of_a_corner_lets_agents_go(components):
    model = {"rate": 0, "sigma": 0, "components": components}
    sim = simulation(model, ["diffuse", ["absorb", "diffuse"]], 2000, solver={"dt": 0.2})
    state = sim.state
    state.velocity[:] = [-math.sqrt(0.5), -math.sqrt(0.5), 0.0][:components]
    state.position[:1000, :2] = 0.02, 0.01  # These reach the open side first.
    state.position[1000:, :2] = 0.01, 0.21  # These cannot reach it.
    sim.run(until=0.2)
    assert sorted(sim.state.identities) == list(range(1000, 2000))
    assert sim.diagnostics["outflow"] == pytest.approx(8)


def test_a_closed_side_of_ones_own_acts_beside_a_diffuse_side():
    class Back(kinpde.Boundary):
        closed = True
        met = 0

        def crossed(self, position, velocity, side):
            Back.met += len(position)
            side.reflect(position, velocity)
            return True

    sim = simulation(FREE, [Back(), "diffuse"], 4000)
    assert_steady(sim, 2)
    assert Back.met
    assert sim.diagnostics["outflow"] == 0


@pytest.mark.parametrize(
    ("model", "density", "boundary", "walls"),
    [
        ({"spin": 2}, "1", ["reflect"], None),
        ({"spin": 2}, "1", ["diffuse"], None),
        ({"spin": 2}, "1", ["reflect", "reflect"], [DISK]),
        ({"spin": 2}, "1", ["reflect", "reflect"], [DISK | {"kind": "diffuse"}]),
        ({"spin": 2, "speed": WAVE}, f"1/{WAVE}", ["periodic"], None),
        ({"spin": 2, "speed": WAVE, "tumble": 0.1}, f"1/{WAVE}", ["diffuse"], None),
        ({"sigma": f"2*{WAVE}", "speed": WAVE, "components": 3}, f"1/{WAVE}", ["reflect"], None),
        (
            {"spin": 2, "potential": {"kind": "formula", "value": "x/2"}},
            "exp(-x/2)",
            ["reflect"],
            None,
        ),
    ],
)
def test_isotropic_headings_stay_steady_under_a_law(model, density, boundary, walls):
    cells = 8 if len(boundary) == 1 else 5
    initial = ISOTROPIC | {"density": density}
    sim = simulation(FREE | model, boundary, 12_000, cells=cells, initial=initial, walls=walls)
    assert_steady(sim, 30)


@pytest.mark.parametrize("side", ["reflect", "diffuse"])
@pytest.mark.parametrize("model", [{"sigma": 0.5}, {"name": "ptwa", "lam": 1, "alpha": 1}])
def test_the_plain_operators_keep_the_steady_state_in_a_potential(model, side):
    # Nobody is within so small a radius, so nobody aligns.
    model = model | {"radius": 1e-7, "potential": {"kind": "formula", "value": "x/2"}}
    initial = ISOTROPIC | {"density": "exp(-x/2)"}
    sim = simulation(model, [side], 10_000, initial=initial, solver={"dt": 0.1})
    first = np.histogram(sim.state.position[:, 0], 8, (0, 4))[0]
    sim.run(until=15)
    last = np.histogram(sim.state.position[:, 0], 8, (0, 4))[0]
    assert np.all(np.abs(last - first) <= SIGMAS * np.sqrt(first + last))


@pytest.mark.parametrize(
    ("model", "boundary"),
    [
        ({"spin": 2, "speed": WAVE}, ["periodic"]),
        ({"spin": 2}, ["reflect"]),
        ({"speed": WAVE, "components": 3}, ["reflect"]),
    ],
)
def test_halving_the_step_of_a_law_quarters_its_error(model, boundary):
    coarse, fine = noiseless_errors(model, boundary, None, 2**18, (0.25, 0.125))
    assert math.log2(coarse / fine) > 1.5  # nearer to the second order than to the first


def test_agents_that_enter_spin_for_the_time_that_they_have_been_inside():
    """A beam along x that spins at the rate 1 lies on the circle x = sin θ, y = 2 + 1 − cos θ."""
    door = {"kind": "inflow", "density": "abs(y - 2) < 0.01", "angle": 0}
    model = {"rate": 0, "sigma": 1e-6, "spin": 1}
    initial = ISOTROPIC | {"density": 0}
    boundary = [[door, "absorb"], "absorb"]
    sim = simulation(model, boundary, 40_000, initial=initial, solver={"dt": 0.2})
    sim.run(until=1.0)
    x = sim.state.position[:, 0]
    angle = np.arctan2(sim.state.velocity[:, 1], sim.state.velocity[:, 0])
    lag = (np.arcsin(x) - angle)[x > 0.3]
    # Each has turned for a whole number of half steps, so the lag is even over one step.
    assert abs(lag.mean()) < SIGMAS * lag.std() / math.sqrt(len(lag)) + 0.2**2 / 2


def crowd_seen(boundary, count, symmetry="polar"):
    """The density and the flux that a law is given at the start."""
    seen = []

    def sigma(density, flux):
        seen.append((np.array(density), np.array(flux)))
        return 1 + 0 * density

    simulation({"sigma": sigma, "radius": 0.04, "symmetry": symmetry}, boundary, count)
    return seen[-1]


@pytest.mark.parametrize("symmetry", ["polar", "nematic"])
def test_an_agent_is_left_out_of_its_own_crowd(symmetry):
    count = 10_000
    density, flux = crowd_seen(["periodic", "periodic"], count, symmetry)
    neighbours = count * math.pi * 0.04**2 / 16
    # Each pair counts twice, which doubles the variance of the mean.
    assert density.mean() == pytest.approx(1, abs=SIGMAS * math.sqrt(2 / (neighbours * count)))
    assert density.min() == 0
    assert np.all(flux <= density)
    single = np.isclose(density, 1 / neighbours)
    assert flux[single] == pytest.approx(density[single])


def test_without_space_a_law_sees_the_whole_mass():
    assert crowd_seen([], 10)[0] == pytest.approx(1)


def test_noise_in_proportion_to_the_density_has_its_mean_with_three_neighbours():
    model = {"rate": 0, "sigma": "density", "radius": 0.04}
    initial = ISOTROPIC | {"concentration": 5}
    sim = simulation(model, ["periodic", "periodic"], 10_000, initial=initial)
    expected = sim.diagnostics["polarisation"] / math.e
    sim.run(until=1)
    assert sim.diagnostics["polarisation"] == pytest.approx(
        expected, abs=SIGMAS * math.sqrt(0.5 / 10_000)
    )
    assert not sim.notices


@pytest.mark.parametrize("formula", ["1/density", "flux/density"])
def test_a_formula_that_divides_by_the_density_serves_lone_agents(formula):
    sim = simulation({"rate": formula, "sigma": 1, "radius": 0.1}, ["periodic", "periodic"], 300)
    sim.run(until=0.2)
    assert np.isfinite(sim.state.velocity).all()


@pytest.mark.parametrize(
    ("model", "cause"),
    [({"rate": "flux", "sigma": 1}, "by chance"), ({"sigma": "density**2"}, "not linear")],
)
def test_few_neighbours_get_a_notice_whose_remedy_works(model, cause):
    def notices(count):
        sim = simulation({"rate": 0, "radius": 0.1} | model, ["periodic", "periodic"], count)
        sim.run(until=0.1)
        return sim.notices

    (notice,) = notices(1500)
    assert cause in notice
    factor = int(notice.partition("solver.particles ")[2].partition("-fold")[0])
    assert not notices(1500 * factor)


@pytest.mark.parametrize("components", [2, 3])
@pytest.mark.parametrize(("sigma", "dt"), [(0.2, 0.3), (0.2, 0.31), (5, 0.15), (5, 0.16)])
def test_the_spelling_of_a_rate_does_not_decide_a_notice(components, sigma, dt):
    counts = []
    for rate in (1, "1 + 0*density"):
        model = {"rate": rate, "sigma": sigma, "radius": 0.3, "components": components}
        sim = simulation(model, ["periodic", "periodic"], 100, solver={"dt": dt})
        sim.run(until=dt)
        counts.append(len(sim.notices))
    assert counts[0] == counts[1]


class Wind(kinpde.Operator):
    def __init__(self, speed, wraps=False):
        self.speed = speed
        self.wraps = wraps

    def advance(self, state, dt):
        state.position[:, 0] += self.speed * dt
        if self.wraps:
            state.position[:, 0] %= 4


MODELS = {
    "plain": ({"sigma": 0.2}, "particles"),
    "law": ({"sigma": 0.2, "speed": "1/(1 + 0.1*density)"}, "particles"),
    "discrete": ({"name": "discrete_vicsek", "speed": 0.1, "noise": 1, "dt": 1}, "discrete"),
    "swarm": ({"name": "swarm", "epsilon": 0.1}, "nanbu"),
}


def agents(kind, boundary, walls=None, operators=()):
    model, recipe = MODELS[kind]
    return simulation(model, boundary, 200, walls=walls, recipe=recipe, operators=operators)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("walls", [None, [DISK], [DISK | {"kind": "diffuse"}]])
def test_an_operator_cannot_push_agents_through_a_wall(kind, walls):
    sim = agents(kind, ["reflect", "reflect"], walls, [Wind(3)])
    sim.run(until=2)
    assert sim.state.domain.arena.contains(sim.state.position).sum() == 200
    assert not any("balance" in notice for notice in sim.notices)


@pytest.mark.parametrize("kind", MODELS)
def test_an_operator_that_moves_nobody_changes_nothing(kind):
    ends = []
    for operators in ([], [Wind(0)]):
        sim = agents(kind, ["reflect", "reflect"], [DISK | {"kind": "diffuse"}], operators)
        sim.run(until=2)
        ends.append(sim.state.position)
    assert np.array_equal(*ends)


def test_an_operator_may_wrap_agents_itself():
    pillar = [DISK | {"radius": 1.0, "keep": "outside"}]
    ends = []
    for wraps in (False, True):
        sim = agents("swarm", ["periodic", "reflect"], pillar, [Wind(3, wraps)])
        sim.run(until=1)
        ends.append(sim.state.position)
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_an_edit_is_mirrored_before_anyone_looks(kind):
    sim = agents(kind, ["reflect", "periodic"])
    x = sim.state.position[:, 0].copy()
    sim.state.position[...] += 1
    assert sim.diagnostics["mass_balance"] == pytest.approx(0, abs=1e-12)
    assert sim.state.position[:, 0] == pytest.approx(4 - np.abs(3 - x))


@pytest.mark.parametrize("kind", ["plain", "law"])
@pytest.mark.parametrize("side", ["outflow", "absorb"])
def test_an_edit_through_an_open_side_counts_as_outflow(kind, side):
    sim = agents(kind, [side, "periodic"])
    leaving = sim.state.weight * (sim.state.position[:, 0] > 3).sum()
    sim.state.position[:, 0] += 1
    assert sim.diagnostics["outflow"] == pytest.approx(leaving)
    assert sim.diagnostics["mass_balance"] == pytest.approx(0, abs=1e-12)


def test_agents_that_are_moved_unseen_get_a_notice():
    sim = agents("swarm", ["reflect", "reflect"], [DISK])
    kept = sim.state
    sim.run(until=0.1)
    kept.position[:20] = 0.01
    sim.run(until=0.2)
    assert any("out of balance by -0.1 " in notice for notice in sim.notices)


@pytest.mark.parametrize("walls", [None, [DISK | {"radius": 0.5, "keep": "outside"}]])
@pytest.mark.parametrize("model", [{"sigma": 0.2}, FREE | {"speed": "1 + 0*density"}])
def test_absorbing_sides_let_nobody_in(model, walls):
    sim = simulation(model, ["absorb", "reflect"], 1000, walls=walls)
    sim.run(until=3)
    assert sim.state.stored_rows == 1000
    assert sim.state.count < 700
    assert sim.diagnostics["mass_balance"] == pytest.approx(0, abs=1e-12)


def test_a_ballistic_crowd_leaves_through_absorbing_sides_at_the_exact_rate():
    sim = simulation({"rate": 0, "sigma": 0}, ["absorb"], 20_000)
    sim.run(until=2)
    share = 2 * (2 / math.pi) / 4  # t ⟨|cos θ|⟩ / L
    error = SIGMAS * math.sqrt(share * (1 - share) / 20_000)
    assert sim.diagnostics["outflow"] / 4 == pytest.approx(share, abs=error)


@pytest.mark.parametrize(
    ("kind", "axes", "key", "value", "unused"),
    [
        ("plain", 0, "strip_width", 2.0, True),
        ("plain", 1, "strip_width", 2.0, False),
        ("plain", 2, "strip_width", 2.0, True),
        ("swarm", 2, "rate_bound", 2.0, True),
        ("swarm", 2, "influence_samples", 8, True),
    ],
)
def test_a_key_without_effect_gets_a_notice(kind, axes, key, value, unused):
    model, recipe = MODELS[kind]
    sim = simulation(model, ["periodic"] * axes, 100, recipe=recipe, solver={key: value})
    sim.run(until=0.1)
    assert any(f"solver.{key} is not used" in notice for notice in sim.notices) == unused


def test_a_rate_that_varies_in_place_is_followed_to_second_order():
    """Mirror pairs that all see one another hold Ω along x, so freezing Ω adds no error."""

    def heights(dt):
        model = {"rate": f"3*{WAVE}", "sigma": 1e-16, "radius": 10.0}
        sim = simulation(model, ["reflect"], 400, solver={"dt": dt})
        state = sim.state
        state.position[:, 0] = np.repeat(np.linspace(0.5, 3, 200), 2)
        state.position[:, 1] = 5 + np.tile([-0.3, 0.3], 200)
        state.velocity[:] = np.tile([[0.6, 0.8], [0.6, -0.8]], (200, 1))
        sim.run(until=0.5)
        return sim.state.by_identity(sim.state.velocity[:, 1]).values

    coarse, fine, exact = (heights(dt) for dt in (0.1, 0.05, 0.005))
    ratio = np.linalg.norm(coarse - exact) / np.linalg.norm(fine - exact)
    assert math.log2(ratio) == pytest.approx(2, abs=0.2)


def test_a_law_with_an_inflow_resumes_with_the_same_bits():
    case = {
        "model": {"name": "vicsek", "sigma": 0.5, "radius": 0.3, "spin": 1, "speed": WAVE},
        "initial": ISOTROPIC,
        "domain": {
            "lower": [0],
            "upper": [4],
            "cells": [16],
            "boundary": [[{"kind": "inflow", "density": 1, "angle": 0}, "diffuse"]],
        },
        "time": {"end": 2.0, "save_every": 1.0},
    }
    changes = {"solver.particles": 500, "output.particles": True}
    kinpde.run(case, "particles", changes, out="whole")
    kinpde.run(case, "particles", changes | {"time.end": 1.0}, out="parts")
    kinpde.run(case, "particles", changes, out="parts", resume=True)
    assert_same_results("whole/particles.h5", "parts/particles.h5")


@pytest.mark.parametrize("side", ["periodic", "reflect", "diffuse"])
def test_the_tails_of_a_swarms_start_are_brought_into_a_closed_box(side):
    cloud = {"shape": "gaussian", "mean": [2.0, 2.0], "spread": 1.5}
    initial = {"kind": "mixture", "groups": [{"position": cloud, "velocity": cloud}]}
    sim = simulation(MODELS["swarm"][0], [side, side], 500, initial=initial, recipe="nanbu")
    assert sim.diagnostics["mass_outside"] == 0
    sim.run(until=0.5)
    assert sim.diagnostics["mass_outside"] == 0


@pytest.mark.parametrize("value", ["3*cos(pi*x*2)", "3*cos(pi*x*2)*min(t, 1)"])
def test_particles_settle_in_a_potential_that_the_cells_or_the_start_hide(value):
    """ρ ∝ exp(−V) is steady for free agents in the plane."""
    model = {"sigma": 0.1, "rate": 0, "potential": {"kind": "formula", "value": value}}
    case = line(model, {"kind": "formula", "concentration": 0}, 40, 40)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 2000})
    run.run(10)
    assert np.cos(2 * np.pi * run.state.position[:, 0]).mean() < -0.7  # −I₁(3)/I₀(3) = −0.81
