"""The macroscopic schemes, and the coefficients."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kinpde
from kinpde import InputError, Notice, Simulation, coefficients
from kinpde.grid.kinetic.generators import averaged_gci
from kinpde.grid.macro import relaxation, twin
from kinpde.models.closure import closure
from kinpde.models.law import Law
from kinpde.models.terms.noise import Noise
from kinpde.models.terms.tumble import Tumble
from kinpde.models.vicsek import Vicsek
from kinpde.verify.harness import build, relative_l1, solve
from kinpde.verify.macro import arena, peak_shares, streams
from tests.helpers import line

OPPOSED = (1, 1.5), (2, -1.5)
SPELLED = {"model.rate": "1 + 0*density"}


def test_first_order_roe_matches_numpy():
    c, rng = coefficients.vicsek(0.2), np.random.default_rng(0)
    density, angle = (
        rng.uniform(1, 1.3, 20),
        np.linspace(1.0, 2.0, 20),
    )  # compressive: no entropy fix
    changes = {"domain.cells": [20], "solver.flux": "roe", "solver.order": 1}
    found = solve("riemann_shock", "macro", 0.1, changes, lambda x: (density, angle))
    state = np.pad(density * [angle**0, np.cos(angle), np.sin(angle)], [(0, 0), (1, 1)], "edge").T
    faces = []
    for left, right in itertools.pairwise(state):
        _, u, v = (left / left[0] ** 0.5 + right / right[0] ** 0.5) / (
            left[0] ** 0.5 + right[0] ** 0.5
        )
        speeds, vectors = np.linalg.eig(
            [[0, c.c1, 0], [0.2 - c.c2 * u * u, 2 * c.c2 * u, 0], c.c2 * np.array([-u * v, v, u])]
        )
        exact = [
            [c.c1 * m, c.c2 * m * m / r + 0.2 * r, c.c2 * m * n / r] for r, m, n in (left, right)
        ]
        faces.append(
            np.mean(exact, axis=0)
            - vectors * abs(speeds) @ np.linalg.solve(vectors, right - left) / 2
        )
    new = state[1:-1] - 0.2 * np.diff(faces, axis=0)
    np.testing.assert_allclose(
        found["flux"], c.c1 * new[:, :1] * new[:, 1:] / np.hypot(*new.T[1:])[:, None], atol=1e-13
    )


@given(
    st.integers(0, 999),
    st.sampled_from(["hlle", "roe"]),
    st.sampled_from([1, 2]),
    st.floats(0.02, 5),
)
def test_rough_data_near_vacuum_gain_no_mass(seed, flux, order, sigma):
    rng = np.random.default_rng(seed)
    start = (
        10.0 ** rng.uniform(-12, 0, (12, 9)) * (rng.random((12, 9)) > 0.2),
        rng.uniform(-4, 4, (12, 9)),
    )
    changes = {
        "domain.cells": [12, 9],
        "solver.flux": flux,
        "solver.order": order,
        "model.sigma": sigma,
    }
    found = solve("periodic_wave", "macro", 5.0, changes | {"solver.cfl": 1.0}, lambda x, y: start)
    assert found["density"].min() >= 0
    assert abs(found["mass_balance"]) < 1e-13


def test_given_coefficients_replace_the_models():
    other = coefficients.vicsek(1.0)
    given = {f"solver.{name}": getattr(other, name) for name in ("c1", "c2", "pressure")}
    expected = solve("riemann_shock", "macro", 1.0, {"model.sigma": 1.0})["flux"]
    np.testing.assert_array_equal(solve("riemann_shock", "macro", 1.0, given)["flux"], expected)


def test_relaxation_follows_the_kinetic_shock_and_the_path_scheme_does_not():
    kinetic = solve("riemann_shock", "kinetic", 4.0, {"model.epsilon": 1e-6})["density"]
    relaxation, path = (
        solve("riemann_shock", name, 4.0)["density"] for name in ("macro", "macro_path")
    )
    assert 5 * relative_l1(relaxation, kinetic) < relative_l1(path, kinetic)


def test_a_potential_turns_particles_and_the_macroscopic_system_alike():
    # Far from a point, its pull is uniform: strength times distance, here 0.1 along x.
    pull = {"centre": [1e6], "radius": 0.0, "strength": 1e-7}
    changes = {"model.potential": pull, "initial": {"kind": "uniform", "angle": np.pi / 2}}
    changes |= {
        "domain.cells": [4],
        "domain.boundary": ["periodic"],
        "model.epsilon": 0.1,
        "model.radius": 1.0,
    }
    macro = solve("riemann_shock", "macro", 4.0, changes)["flux"].sum(axis=0)
    c = coefficients.vicsek(0.2)
    assert macro[0] / np.hypot(*macro) == pytest.approx(np.tanh(0.4 * (c.c2 + 0.2)), abs=1e-5)
    count, own = 10_000, {"solver.strip_width": 2.0, "model.radius": 0.3}
    particles = solve(
        "riemann_shock", "particles", 4.0, changes | own | {"solver.particles": count}
    )["flux"].sum(axis=0)
    wander = np.sqrt(2 * 0.2 * 4.0 / 0.1 / count)  # The mean direction diffuses.
    assert np.arctan2(*particles) == pytest.approx(np.arctan2(*macro), abs=4 * wander)


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize("flux", ["half_range", "hlle", "roe"])
def test_a_law_that_spells_a_number_gives_its_result_and_notices(flux):
    case = streams({"sigma": 0.2}, *OPPOSED, 200)
    plain, spelled = (
        Simulation(case, "macro", {"solver.flux": flux, **law}).record() for law in ({}, SPELLED)
    )
    np.testing.assert_allclose(spelled.flux, plain.flux, atol=1e-11)
    assert spelled.notices == plain.notices
    assert bool(plain.notices) == (flux != "half_range")


@pytest.mark.parametrize(
    ("shape", "model"),
    [("disk", {}), ("box", {"components": 3}), ("box", {"tumble": 0.05, "speed": 2.0})],
)
def test_it_does_so_among_walls_on_the_sphere_and_with_tumbling(shape, model):
    case = arena(0.1, 20, shape)
    case["model"] |= model | {"potential": {"centre": [1, 0], "radius": 3.0, "strength": 0.1}}
    plain, spelled = (solve(case, "macro", 3.0, law)["flux"] for law in ({}, SPELLED))
    np.testing.assert_allclose(spelled, plain, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        {"sigma": "0.1*density"},
        {"sigma": 0.15, "speed": "1 + 0.2*density"},
        {"sigma": 0.05, "tumble": 0.02, "rate": "2/(1 + density)"},
    ],
)
def test_laws_follow_the_kinetic_limit_at_strong_shocks(model):
    """Without the kinetic flux the distance is 6% to 10%."""
    case = streams(model, *OPPOSED, 200)
    kinetic = solve(case, "kinetic", 3.0, {"solver.n_theta": 48})["density"]
    assert relative_l1(solve(case, "macro", 3.0)["density"], kinetic) < 0.03


def test_a_new_formula_compiles_nothing():
    solve(streams({"sigma": "0.1*density"}, *OPPOSED, 20), "macro", 0.5)
    compiled = len(relaxation._advance_layers.overloads)
    solve(streams({"sigma": 0.2, "speed": "exp(-0.1*flux)"}, *OPPOSED, 20), "macro", 0.5)
    assert len(relaxation._advance_layers.overloads) == compiled


def test_the_closure_on_the_sphere_follows_the_kinetic_limit():
    model = {"sigma": 0.2, "tumble": 0.2, "rate": "2/(1 + density)", "components": 3}
    model |= {"speed": "1 + 0.2*density", "potential": {"kind": "formula", "value": "0.05*x"}}
    case = streams(model, *OPPOSED, 100)
    case["domain"]["boundary"] = ["periodic"]
    case["initial"] = {"kind": "formula", "density": "1 + 0.3*sin(pi*x/5)", "angle": 1.0}
    kinetic, macro = (solve(case, name, 2.0)["flux"] for name in ("kinetic", "macro"))
    assert abs(macro - kinetic).max() < 3e-3


@pytest.mark.parametrize("tumble", [0.03, 1])
def test_the_closure_on_the_sphere_is_smooth_as_the_noise_vanishes(tumble):
    laws = [Law.of(Noise(sigma), Tumble(tumble), components=3) for sigma in (0.0, 1e-4)]
    cold, resolved = (closure(law, np.ones(1)) for law in laws)
    np.testing.assert_allclose(cold, resolved, atol=5e-4)


def test_a_law_holds_at_every_density_that_enters_an_empty_box():
    """The equilibrium of this law at the density 0.25 is that of σ = 0.05."""
    case = streams({"sigma": "0.2*density"}, (0, 0), (0, 0), 50)
    case["domain"]["boundary"] = [[{"kind": "inflow", "density": 0.25, "angle": 0}, "absorb"]]
    flux = solve(case, "macro", 20.0)["flux"][:, 0]
    np.testing.assert_allclose(flux, 0.25 * coefficients.vicsek(0.05).c1, rtol=1e-5)


def test_a_crowd_leaves_a_corner_as_it_does_in_the_kinetic_equation():
    case = arena(0.1, 40)
    kinetic = peak_shares(case, "kinetic", 20, {"model.epsilon": 0.1})
    for changes in ({}, {"solver.cfl": 0.2}):
        macro = peak_shares(case, "macro", 20, changes)
        assert macro[-1] < 0.1
        assert macro.max() < kinetic.max()


@pytest.mark.parametrize("seed", range(6))
def test_a_disk_traps_no_crowd(seed):
    rng = np.random.default_rng(seed)
    case = arena(rng.uniform(0.03, 0.15), int(rng.integers(32, 48)), "disk", rng.uniform(0, 6))
    assert peak_shares(case, "macro", 40, {}).max() < 0.25


def test_a_box_of_three_axes_traps_no_crowd():
    case = arena(0.03, 16)
    case["domain"] = {key: value + value[:1] for key, value in case["domain"].items()}
    case["initial"]["elevation"] = 0.5
    assert peak_shares(case, "macro", 30, {}).max() < 0.25


def test_a_trap_gets_a_notice_whose_remedy_works():
    with pytest.warns(Notice) as notices:
        Simulation(arena(0.1, 40), "macro", {"solver.flux": "hlle"}).run()
    assert any("piled up" in str(n.message) and "half_range" in str(n.message) for n in notices)
    Simulation(arena(0.1, 40), "macro", {"solver.flux": "half_range"}).run()


def test_the_rebound_matches_numpy():
    rng = np.random.default_rng(0)
    start = np.exp(rng.uniform(-1, 1, (12, 12))), rng.uniform(-np.pi, np.pi, (12, 12))
    trial = build("periodic_wave", "macro", {"domain.cells": [12, 12]}, lambda x, y: start)
    before = np.moveaxis(trial.state.field.interior, -1, 0).copy()
    dt = trial.solver.max_dt / 4
    gci = averaged_gci(Vicsek(sigma=0.2))
    expected = twin.step(before, [1.2 * dt] * 2, trial.state.coefficients, gci)
    trial.advance(dt)
    assert ((expected[1:] * before[1:]).sum(axis=0) < -0.2).any()
    np.testing.assert_allclose(np.moveaxis(trial.state.field.interior, -1, 0), expected, atol=1e-3)


def test_a_wall_that_cuts_cells_reflects_a_steep_stream_as_a_side_does():
    """The side lies on a face of its own grid, and the wall halves a cell of the other."""
    case = streams({"sigma": 0.1}, (1, 0.4), (1, 0.4), 200)
    case["domain"]["boundary"] = [["outflow", "reflect"]]
    side = solve(case, "kinetic", 4.0, {"solver.n_theta": 48})["density"]
    wall = {"shape": "box", "lower": [10, -1], "upper": [12, 2], "keep": "outside"}
    case["domain"] = {
        "lower": [-0.025, 0],
        "upper": [10.225, 1],
        "cells": [205, 4],
        "boundary": ["outflow", "periodic"],
        "walls": [wall],
    }
    cut = solve(case, "macro", 4.0)["density"][:, 0]
    # The mass within each distance of the wall
    found = np.interp(np.arange(200) + 0.5, np.arange(201), np.cumsum(cut[200::-1]))
    assert abs(found - np.cumsum(side[::-1]))[3:].max() < 0.005 * side.sum()


@pytest.mark.parametrize("angle", [0.3, 1.5])
def test_an_absorbing_side_takes_what_it_does_in_the_kinetic_limit(angle):
    case = streams({"sigma": 0.2}, (1, angle), (1, angle), 200)
    case["domain"]["boundary"] = ["absorb"]
    kinetic, macro = (solve(case, name, 3.0) for name in ("kinetic", "macro"))
    assert relative_l1(macro["density"], kinetic["density"]) < 0.01
    assert abs(macro["mass_balance"]) < 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_mass_balances_where_an_inflow_meets_sides_and_walls(seed):
    rng = np.random.default_rng(seed)
    inflow = {"kind": "inflow", "density": "2 + sin(y + t)", "angle": rng.uniform(-1, 1)}
    others = rng.choice(["reflect", "outflow", "absorb"], 3).tolist()
    wall = {"shape": "disk", "centre": [-4, rng.uniform(-5, 5)], "radius": 2, "keep": "outside"}
    case = arena(0.1, 15, angle=rng.uniform(0, 6))
    case["domain"] |= {"boundary": [[inflow, others[0]], others[1:]], "walls": [wall]}
    assert abs(solve(case, "macro", 5.0, SPELLED if seed % 2 else {})["mass_balance"]) < 1e-13


def test_a_sliver_between_a_wall_and_open_sides_gains_no_mass():
    wall = {"shape": "disk", "centre": [-2.363, 3.842], "radius": 2.863, "keep": "outside"}
    changes = {"domain.boundary": ["outflow", ["absorb", "outflow"]], "domain.walls": [wall]}
    assert abs(solve(arena(0.05, 13, angle=2.0), "macro", 1.0, changes)["mass_balance"]) < 1e-13


def test_a_courant_number_beside_a_given_step_gets_a_notice():
    with pytest.warns(Notice, match="solver.cfl is not used"):
        Simulation("riemann_shock", "macro", {"solver.dt": 0.001, "solver.cfl": 0.5}).run(0.01)


@given(st.floats(-8, 8))
def test_vicsek_coefficients_are_ordered_and_hyperbolic(exponent):
    c = coefficients.vicsek(10.0**exponent)
    assert 0 < c.c2 < c.c1 < 1
    assert c.c1 * c.pressure * (1 + 1e-6) > (c.c1 - c.c2) * c.c2


def test_vicsek_series_joins_the_closed_form():
    assert coefficients.vicsek(100 + 1e-12).c2 == pytest.approx(
        coefficients.vicsek(100).c2, rel=1e-9
    )


@pytest.mark.parametrize("lam", [0.2, 2, 20])
@pytest.mark.parametrize("temperature", [0.02, 0.5, 10])
def test_ptwa_error_estimate_holds_across_the_range(lam, temperature):
    found = coefficients.ptwa(lam, lam * temperature**0.5, tolerance=1e-8)
    fine = coefficients.ptwa(lam, lam * temperature**0.5, m=80, n=400)
    assert abs(found.c2 - fine.c2) < 2 * found.error + 1e-13 < 3e-8


def test_psi_is_nan_where_it_is_unreliable():
    found, theta = coefficients.ptwa(1, 0.3), np.linspace(-np.pi, np.pi, 41)[:, None]
    kappa = np.linspace(-3, 3, 31)
    psi, fine = found.psi(theta, kappa), coefficients.ptwa(1, 0.3, m=120, n=600).psi(theta, kappa)
    assert np.isnan(psi).any()
    assert np.isfinite(psi[15:26, 13:18]).all()
    assert np.nanmax(abs(psi - fine)) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"lam": 0, "alpha": 1}, "lam = 0"),
        ({"lam": 1, "alpha": np.inf}, "alpha = inf"),
        ({"lam": 1, "alpha": 1, "m": 10**5, "n": 10**5}, "memory"),
        ({"lam": 1, "alpha": 1, "n": 1}, "n = 1"),
        ({"lam": 1e-9, "alpha": 1}, "does not converge"),
    ],
)
def test_ptwa_refuses_by_name(arguments, named):
    with pytest.raises(InputError, match=named):
        coefficients.ptwa(**arguments)


def test_dimensional_parameters_give_lam_and_alpha():
    dimensional = {
        "model": {
            "lam": None,
            "alpha": None,
            "dimensional": {"c": 2, "a": 6, "nu": 3, "b": 27**0.5},
        }
    }
    found, expected = (
        solve("ptwa_relaxation", "kinetic", 1.0, changes) for changes in (dimensional, {})
    )
    np.testing.assert_allclose(found["f"], expected["f"], atol=1e-12)


def test_coefficients_command(cli):
    rows = json.loads(cli("coefficients", "ptwa --lam 1,2 --alpha 0.5:1:2 --json").out)
    assert [(row["lam"], row["alpha"]) for row in rows] == [(1, 0.5), (1, 1), (2, 0.5), (2, 1)]
    assert rows[1]["c2"] == pytest.approx(0.181306169237, abs=1e-10)
    assert "0.694588765029" in cli("coefficients", "vicsek --sigma 0.2").out
    assert cli("coefficients", "vicsek --sigma nan").status == 2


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
