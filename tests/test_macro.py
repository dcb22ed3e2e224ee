"""The macroscopic schemes, and the coefficients."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinpde import InputError, coefficients
from kinpde.verify.harness import relative_l1, solve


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
