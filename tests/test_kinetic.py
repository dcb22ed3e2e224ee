"""The kinetic kernels against plain NumPy, and their limits."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special

from kinpde.coefficients import ptwa
from kinpde.coefficients.vicsek_gci import gci_modes
from kinpde.core.splitting import integrate
from kinpde.grid.convolution import disk_stencil
from kinpde.grid.kinetic.generators import generator
from kinpde.grid.kinetic.published import collision_matrix
from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.models.alignment import Ptwa
from kinpde.verify.harness import build, observe, solve

PADDING = {"periodic": "wrap", "outflow": "edge", "reflect": "symmetric"}
boundaries = st.lists(st.sampled_from(list(PADDING)), min_size=2, max_size=2)
shapes = st.tuples(st.integers(2, 19), st.integers(2, 19))


def random_state(solver, shape, boundary, n_theta=16, **changes):
    f = np.random.default_rng(0).random((*shape, n_theta))
    grid = {"domain.cells": shape, "domain.boundary": boundary, "solver.n_theta": n_theta}
    return build(
        "periodic_wave", solver, grid | {"model.sigma": 0.5} | changes, lambda x, y: {"f": f}
    ), f


def with_ghosts(f, boundary):
    n = f.shape[-1]
    for axis, kind in enumerate(boundary):
        f = np.moveaxis(
            np.pad(np.moveaxis(f, axis, 0), [(2, 2), (0, 0), (0, 0)], PADDING[kind]), 0, axis
        )
        if kind == "reflect":
            ghosts = (*[slice(None)] * axis, [0, 1, -2, -1])
            f[ghosts] = f[ghosts][..., (n // 2 * (1 - axis) - 1 - np.arange(n)) % n]
    return f


def sweep(plane, courant, axis, limited):
    """The change of one angle's plane along an axis."""
    step = 1 if courant > 0 else -1
    behind, ahead = plane - np.roll(plane, step, axis), np.roll(plane, -step, axis) - plane
    third_order = ((2 - abs(courant)) * ahead + (1 + abs(courant)) * behind) / 3
    slope = np.minimum(2 * np.minimum(abs(behind), abs(ahead)), abs(third_order))
    face = plane + limited * (1 - abs(courant)) / 2 * np.sign(ahead) * slope * (behind * ahead > 0)
    return abs(courant) * (np.roll(face, step, axis) - face)


@given(shapes, boundaries, st.booleans())
def test_transport_matches_numpy(shape, boundary, limited):
    solver, f = random_state("kinetic" if limited else "kinetic_implicit", shape, boundary)
    transport = solver.operators[0]._transport if limited else solver.operators[1]
    dt, expected = transport.max_dt, with_ghosts(f, boundary)
    transport.advance(solver.state, dt)
    for s, theta in enumerate(solver.state.theta):
        plane, courants = (
            expected[..., s],
            dt * np.array([np.cos(theta), np.sin(theta)]) * shape / 10,
        )
        if limited:
            for axis in np.argsort(-abs(courants)):
                plane += sweep(plane, courants[axis], axis, True)
        else:
            plane += sum(sweep(plane, courants[axis], axis, False) for axis in (0, 1))
    np.testing.assert_allclose(solver.state.f, expected[2:-2, 2:-2], atol=1e-14)


@pytest.mark.parametrize("n", [30, 32])
@pytest.mark.parametrize("h", [0.01, 3.0])
def test_collision_matches_numpy_and_keeps_the_gci_of_its_frame(n, h):
    solver, f = random_state("kinetic", (3, 5), ["periodic"] * 2, n)
    state, k, theta = solver.state, np.arange(n // 2), solver.state.theta
    trust = np.linspace(0, 1, 15).reshape(3, 5, 1)
    state.field.inner(state.trust)[0], state.lag[...] = trust[..., 0], 0.04 * h
    state.collide(0.06 * h)
    _, x, y, _ = state.field.inner(state.survey.data)
    waves = np.exp(1j * k * (theta - np.arctan2(y, x)[..., None])[..., None])
    modes = np.einsum("xys,xysk->xyk", f, waves) / n
    whole = np.diag(-0.5 * k**2) + k[:, None] / 2 * (np.eye(n // 2, k=-1) - np.eye(n // 2, k=1))
    rotated, gci = (k * special.iv(k, 2))[1:], np.linalg.inv(whole[1:, 1:])[0]
    one, nyquist, expected = np.eye(n // 2), (-1.0) ** np.arange(n), 0
    for share, form in (
        (1 - trust, lambda t, one: linalg.expm(h * t)),
        (trust, lambda t, one: (one + 0.6 * h * t) @ np.linalg.inv(one - 0.4 * h * t)),
    ):
        odd = form(whole[1:, 1:], one[1:, 1:])
        row = gci @ (odd - one[1:, 1:])
        odd += np.outer(rotated - odd @ rotated, row) / (row @ rotated)
        turned = np.pad(modes.imag[..., 1:] @ odd.T, [(0, 0), (0, 0), (1, 0)])
        stepped = (modes.real @ form(whole, one).T + 1j * turned) * np.where(k, 2, 1)
        highest = form(np.array([[-0.5 * n**2 / 4]]), np.eye(1)) * (f @ nyquist)[..., None]
        values = np.einsum("xyk,xysk->xys", stepped, waves.conj()).real + highest * nyquist / n
        expected = expected + share * values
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
    solver.operators[0].advance(solver.state, 0.002)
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
        flux = np.pad(flux, width, "constant" if kind == "reflect" else PADDING[kind])
    windows = np.lib.stride_tricks.sliding_window_view(flux, stencil.shape, (0, 1))
    found = state.find_frames.sum_over(state.moments()[1] @ [1, 1j])
    np.testing.assert_allclose(
        found, np.einsum("xycij,ij->xyc", windows, stencil) @ [1, 1j], atol=1e-13
    )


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
    solver.operators[0].advance(solver.state, 0.7)
    _, x, y, _ = solver.state.survey.interior
    modes = np.exp(1j * k * (solver.state.theta - np.arctan2(y, x)))
    kept = generator(Ptwa(lam=1.0, alpha=0.5), solver.state.space).gci.reshape(12, 16)
    psi = np.where(np.arange(12)[:, None] % 2, kept @ modes.real, kept @ modes.imag)
    assert (psi * (f - before)).sum() == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("solver", ["kinetic", "kinetic_implicit", "macro"])
def test_a_step_allocates_nothing_that_grows_with_the_grid(solver):
    built = build("periodic_wave", solver, {"domain.cells": [256, 256]})
    integrate(built, [0.1])
    tracemalloc.start()
    integrate(built, [0.1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < observe(built)["density"].nbytes / 4
