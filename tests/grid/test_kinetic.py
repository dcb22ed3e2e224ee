"""The kinetic kernels against plain NumPy, and their limits."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import kinpde
from kinpde.coefficients import ptwa
from kinpde.coefficients.vicsek_gci import gci_modes
from kinpde.grid.kinetic import twin
from kinpde.grid.kinetic.generators import generator
from kinpde.grid.kinetic.published import PublishedCollision, collision_matrix
from kinpde.grid.kinetic.step import KineticStep
from kinpde.grid.stencils import disk_stencil
from kinpde.grid.transport.operator import Transport
from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.models.ptwa import Ptwa
from kinpde.verify.harness import build, observe, solve
from tests.helpers import ALIGNED, line

boundaries = st.lists(st.sampled_from(["periodic", "outflow", "reflect"]), min_size=2, max_size=2)
shapes = st.tuples(st.integers(2, 19), st.integers(2, 19))


def random_state(solver, shape, boundary, n_theta=16, **changes):
    f = np.random.default_rng(0).random((*shape, n_theta))
    grid = {"domain.cells": shape, "domain.boundary": boundary, "solver.n_theta": n_theta}
    return build(
        "periodic_wave", solver, grid | {"model.sigma": 0.5} | changes, lambda x, y: {"f": f}
    ), f


@given(shapes, boundaries, st.booleans())
def test_transport_matches_numpy(shape, boundary, limited):
    solver, f = random_state("kinetic" if limited else "kinetic_implicit", shape, boundary)
    transport = (
        solver.solver.operator(KineticStep).flight.transport
        if limited
        else solver.solver.operator(Transport)
    )
    transport.advance(solver.state, transport.max_dt)
    courants = transport.max_dt * solver.state.space.velocities * shape / 10
    expected = twin.transport(f, courants, boundary)
    if not limited:
        padded = twin.with_ghosts(f, boundary)
        for plane, own in zip(np.moveaxis(padded, -1, 0), courants, strict=True):
            plane += sum(twin.sweep(plane, own[axis], axis, False) for axis in (0, 1))
        expected = padded[2:-2, 2:-2]
    np.testing.assert_allclose(solver.state.f, expected, atol=1e-14)


@pytest.mark.parametrize("n", [30, 32])
@pytest.mark.parametrize("h", [0.01, 3.0])
def test_collision_matches_numpy_and_keeps_the_gci_of_its_frame(n, h):
    solver, f = random_state("kinetic", (3, 5), ["periodic"] * 2, n)
    state, k, theta = solver.state, np.arange(n // 2), solver.state.theta
    smoothness = np.linspace(0, 1, 15).reshape(3, 5, 1)
    state.field.inner(state.arrays.smoothness[None])[0] = smoothness[..., 0]
    state.lag.owed[...] = 0.04 * h
    state.lag.collide(0.0, 0.06 * h, will_lag=True)
    _, x, y, _ = state.field.inner(state.arrays.moments.data)
    waves = np.exp(1j * k * (theta - np.arctan2(y, x)[..., None])[..., None])
    expected = twin.collide(f, np.arctan2(y, x), 0.5, 0.4 * h, 0.6 * h, smoothness[..., 0])
    found = state.field.interior
    np.testing.assert_allclose(found, expected, atol=1e-11)
    psi = waves.imag[..., 1:] @ gci_modes(0.5, k[1:])
    assert abs(((found - f) * psi).sum(axis=-1)).max() < 1e-9
    if h < 1:  # The frame is that of the flux at the step's middle.
        middle = (found + f) @ np.exp(1j * theta)
        assert abs(np.angle(middle / (x + 1j * y))).max() < 1e-3


@pytest.mark.parametrize("name", ["kinetic_implicit", "kinetic_explicit"])
def test_published_collision_matches_numpy(name):
    solver, f = random_state(name, (3, 5), ["periodic"] * 2, **{"solver.projection": False})
    solver.solver.operator(PublishedCollision).advance(solver.state, 0.002)
    rate, identity = 0.02 * collision_matrix(0.5, 16), np.eye(16)
    update = np.linalg.inv(identity - rate) if name == "kinetic_implicit" else identity + rate
    angle = (solver.state.theta - np.angle(f @ np.exp(1j * solver.state.theta))[..., None])[
        ..., None
    ]
    basis = np.exp(1j * np.arange(-8, 8) * angle + np.cos(angle))
    expected = (basis @ update @ np.linalg.solve(basis, f[..., None])).real[..., 0]
    np.testing.assert_allclose(solver.state.f, expected, atol=1e-13)


def test_published_scheme_gains_mass_without_the_projection():
    changes = {"solver.n_theta": 12, "solver.dt": 0.1, "solver.projection": False}
    assert 1e-3 < solve("relaxation", "kinetic_implicit", 100.0, changes)["mass_balance"] < 1e-2


@given(shapes, boundaries, st.floats(0.1, 5))
def test_nonlocal_flux_matches_the_direct_sum(shape, boundary, radius):
    solver, _ = random_state(
        "kinetic", shape, boundary, **{"solver.nonlocal": True, "model.radius": radius}
    )
    state = solver.state
    flux, stencil = state.moments()[1], disk_stencil(state.domain, radius)
    for axis, kind in enumerate(boundary):
        width = [
            (length // 2,) * 2 if a == axis else (0, 0)
            for a, length in enumerate((*stencil.shape, 1))
        ]
        flux = np.pad(flux, width, "constant" if kind == "reflect" else twin.PADDING[kind])
    windows = np.lib.stride_tricks.sliding_window_view(flux, stencil.shape, (0, 1))
    found = state.collision.felt(np.moveaxis(state.moments()[1], -1, 0))
    np.testing.assert_allclose(found, np.einsum("xycij,ij->cxy", windows, stencil), atol=1e-13)


def test_disk_stencil_has_the_moments_of_a_disk():
    for case, axes in (("periodic_wave", 2), ("riemann_shock", 1)):
        stencil = disk_stencil(
            build(case, "macro", {"domain.cells": [500] * axes}).state.domain, 1.0
        )
        x = (np.arange(len(stencil)) - len(stencil) // 2) * 0.02
        assert stencil.sum() == pytest.approx(1, abs=1e-12)
        assert np.sum(x**2 @ stencil) == pytest.approx(0.25, abs=1e-12)


@pytest.mark.parametrize("solver", ["kinetic", "kinetic_implicit", "kinetic_explicit"])
def test_zero_flux_diffuses_and_vacuum_stays_finite(solver):
    found = solve("relaxation", solver, 1.0, {"initial.perturbation": 0.0, "solver.dt": 0.001})
    theta = (np.arange(32) + 0.5) * np.pi / 16
    np.testing.assert_allclose(found["f"], 1 + np.exp(-0.8) * np.cos(2 * theta), atol=2e-4)
    found = solve(
        "riemann_shock", solver, 1.0, {"initial.left.density": 0.0, "domain.cells": [200]}
    )
    assert np.isfinite(found["f"]).all()
    assert abs(found["mass_balance"]) < 1e-12


def test_curvature_collision_keeps_the_galerkin_gci():
    model, space = Ptwa(lam=1.0, alpha=1.0), VelocitySpace(32, 40, 1.0)
    gci = generator(model, space).gci.reshape(40, 16)
    # The functional on the modes of degree 0 is the sine series of ψ averaged over κ.
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    psi = ptwa(1, 1, m=30, n=120).psi(space.theta[:, None], nodes) @ weights / weights.sum()
    np.testing.assert_allclose(
        np.sin(np.outer(space.theta, np.arange(16))) @ gci[0], -psi, atol=1e-6
    )
    solver = build("ptwa_relaxation", "kinetic")
    f, k = solver.state.f.reshape(12, 32), np.arange(16)[:, None]
    f += 0.01 * np.random.default_rng(1).normal(size=f.shape)
    before = f.copy()
    solver.solver.operator(KineticStep).advance(solver.state, 0.7)
    _, x, y, _ = solver.state.arrays.moments.interior
    modes = np.exp(1j * k * (solver.state.theta - np.arctan2(y, x)))
    kept = generator(Ptwa(lam=1.0, alpha=0.5), solver.state.space).gci.reshape(12, 16)
    psi = np.where(np.arange(12)[:, None] % 2, kept @ modes.real, kept @ modes.imag)
    assert (psi * (f - before)).sum() == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("solver", ["kinetic", "kinetic_implicit", "macro"])
def test_a_step_allocates_nothing_that_grows_with_the_grid(solver):
    built = build("periodic_wave", solver, {"domain.cells": [256, 256]})
    built.advance(0.1)
    tracemalloc.start()
    built.advance(0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < observe(built)["density"].nbytes / 4


@pytest.mark.parametrize("rate", [1, "1 + 0*density"])
def test_cold_streams_that_meet_head_on_keep_their_shocks(rate):
    """The shocks of a resolved run, at ε = 0.003 on 6,400 cells, end at x = 4.888 and 5.275."""
    changes = {
        "model": {"sigma": 0.06, "epsilon": 0, "rate": rate},
        "initial.left": {"density": 1, "angle": 0.25},
        "initial.right": {"density": 1.15, "angle": 2.7},
        "domain.cells": [1600],
        "solver.n_theta": 64,
    }
    run = kinpde.Simulation("riemann_shock", "kinetic", changes)
    run.run(4)
    crowded = run.x[run.density > run.density.max() / 2]
    np.testing.assert_allclose(crowded[[0, -1]] + [-1 / 320, 1 / 320], [4.888, 5.275], atol=0.01)


def test_a_stiff_rate_that_passes_through_zero_keeps_its_step():
    """Each cell is in equilibrium at κ = rate/σ."""
    model = {"sigma": 0.5, "rate": "1 + sin(x + t)", "epsilon": 1e-8, "speed": 0}
    run = kinpde.Simulation(line(model, ALIGNED, 2 * np.pi), "kinetic")
    run.run(1)
    kappa = 2 + 2 * np.sin(run.x + 1)
    order = np.hypot(*(run.state.moments()[1].T))
    np.testing.assert_allclose(order, special.i1(kappa) / special.i0(kappa), atol=0.01)
    assert run.steps < 400
