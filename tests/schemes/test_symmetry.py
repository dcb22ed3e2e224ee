"""Turning or mirroring a problem does the same to its result, and threads change nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinpde.compute import threads
from kinpde.verify.harness import solve

PTWA = {"model": {"name": "ptwa", "lam": 1.0, "alpha": 0.6, "epsilon": 0.3}, "solver.n_hermite": 5}
DISK = {"model.potential": {"centre": [5.0, 5.0], "radius": 2.0}}
GRID_SOLVERS = [
    ("kinetic", {}),
    ("kinetic", {"solver.nonlocal": True, "model.radius": 1.5, "model.epsilon": 1.0}),
    ("kinetic", PTWA),
    ("kinetic_implicit", {}),
    ("macro", DISK),
    ("macro", {"solver.flux": "roe", "solver.order": 1}),
    ("macro_path", {}),
]


@pytest.mark.parametrize(("solver", "own"), GRID_SOLVERS)
@given(seed=st.integers(0, 99), kind=st.sampled_from(["periodic", "reflect", "outflow"]))
def test_grid_solvers_commute_with_turning_and_mirroring(solver, own, seed, kind):
    density, angle = np.random.default_rng(seed).uniform(0.5, 1.5, (2, 9, 9))
    changes = own | {"domain.cells": [9, 9], "domain.boundary": [kind] * 2}

    def result(density, angle):
        found = solve("periodic_wave", solver, 1.5, changes, lambda x, y: (density, angle))
        assert kind == "outflow" or found["outflow"] == 0
        assert abs(found["mass_balance"]) < 1e-13
        return found["flux"] @ [1, 1j]

    flux = result(density, angle)
    np.testing.assert_allclose(
        result(np.rot90(density), np.rot90(angle) + np.pi / 2), 1j * np.rot90(flux), atol=1e-11
    )
    np.testing.assert_allclose(
        result(density[:, ::-1], -angle[:, ::-1]), flux[:, ::-1].conj(), atol=1e-11
    )


@pytest.mark.parametrize("kind", ["periodic", "reflect"])
def test_particles_commute_with_turning_and_mirroring(kind):
    rng = np.random.default_rng(1)
    x, v = rng.uniform(-5, 5, (500, 2)) @ [1, 1j], np.exp(2j * np.pi * rng.random(500))

    def result(x, v, sigma):
        start = {"position": np.c_[x.real, x.imag], "velocity": np.c_[v.real, v.imag]}
        changes = {"model.radius": 1.0, "model.sigma": sigma, "domain.boundary": [kind] * 2}
        return solve("vortex", "particles", 1.0, changes, lambda *_: start)["position"] @ [1, 1j]

    # Each particle's noise turns it the same way in a mirror, and walls are mirrors too.
    sigma = 0.2 if kind == "periodic" else 1e-30
    np.testing.assert_allclose(result(1j * x, 1j * v, sigma), 1j * result(x, v, sigma), atol=1e-10)
    np.testing.assert_allclose(
        result(x.conj(), v.conj(), 1e-30), result(x, v, 1e-30).conj(), atol=1e-10
    )


@pytest.mark.parametrize("solver", ["kinetic", "macro", "macro_path"])
def test_a_strip_in_2d_equals_1d(solver):
    line = solve("riemann_shock", solver, 1.0, {"domain.cells": [40], "solver.dt": 0.05})
    plane = {
        "lower": [0, 0],
        "upper": [10, 10],
        "cells": [40, 3],
        "boundary": ["outflow", "periodic"],
    }
    strip = solve("riemann_shock", solver, 1.0, {"domain": plane, "solver.dt": 0.05})
    np.testing.assert_allclose(strip["flux"][:, 1], line["flux"], atol=1e-12)


MANY = {"solver.particles": 3001}
NOISY = {
    "model.noise": 0.1,
    "model.motsch_tadmor": {},
    "model.cone": {"p2": 0.3, "stochastic": True},
}


@pytest.mark.parametrize(
    ("case", "solver", "changes"),
    [
        *(("periodic_wave", name, own | {"domain.cells": [21, 30]}) for name, own in GRID_SOLVERS),
        ("riemann_shock", "particles", MANY | {"model.epsilon": 0.5}),
        ("ptwa_riemann", "particles", MANY),
        ("leader_follower", "discrete", MANY),
        ("cucker_smale_1d", "mean_field_grid", {"solver.n_velocity": 50}),
        *(
            ("cucker_smale_2d", name, MANY | NOISY)
            for name in ("nanbu", "nanbu_symmetric", "bird", "mean_field_mc")
        ),
        ("cucker_smale_2d", "direct", NOISY | {"solver.particles": 301}),
        ("leaders_one_source", "topological_direct", {}),
        ("leaders_one_source", "topological_nanbu", MANY),
    ],
)
def test_any_thread_count_gives_the_same_bits(case, solver, changes, monkeypatch):
    monkeypatch.setattr(threads, "_NANOSECONDS_PER_THREAD", 100)  # Share out even small jobs.
    found = []
    for count in (1, 3):
        with threads.limit(count):
            found.append(solve(case, solver, 0.5 if solver == "discrete" else 0.1, changes))
    np.testing.assert_equal(*found)
