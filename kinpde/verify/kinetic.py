"""The kinetic Vicsek solver."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import integrate as quadrature
from scipy import linalg, special

from kinpde.coefficients import vicsek
from kinpde.splitting import integrate
from kinpde.verify.checks import Measurement, check, order, small, study
from kinpde.verify.harness import build, kinetic_reference, observe, relative_l1, solve

SMOOTH_LINE = {"domain": {"lower": [0.0], "upper": [10.0], "cells": [50], "boundary": ["periodic"]}}


def _gci(theta: np.ndarray, sigma: float) -> np.ndarray:
    """ψ by quadrature of the paper's (3.10), which shares nothing with the solver's series."""

    def area(angle: float) -> float:
        return quadrature.quad(
            lambda s: math.exp(-(1 + math.cos(s)) / sigma), 0, angle, epsabs=1e-14
        )[0]

    wrapped = (theta + math.pi) % (2 * math.pi) - math.pi
    return sigma * (wrapped - math.pi * np.vectorize(area)(wrapped) / area(math.pi))


@check
def coefficients() -> Iterator[Measurement]:
    theta = (np.arange(128) + 0.5) * math.pi / 64
    for sigma in (0.2, 1.0, 5.0):
        law, found = np.exp(np.cos(theta) / sigma), vicsek(sigma)
        weight = law * np.sin(theta) * _gci(theta, sigma)
        yield Measurement(f"c1 at σ = {sigma:g}", found.c1, law @ np.cos(theta) / law.sum(), 1e-12)
        yield Measurement(
            f"c2 at σ = {sigma:g}", found.c2, weight @ np.cos(theta) / weight.sum(), 1e-11
        )


@check
def riemann() -> Iterator[Measurement]:
    for wave in ("shock", "rarefaction", "contact"):
        for epsilon in (1.0, 0.1, 0.01):
            found = solve(f"riemann_{wave}", "kinetic", 4.0, {"model.epsilon": epsilon})
            error = relative_l1(found["density"], kinetic_reference(wave, epsilon))
            tolerance = 3e-3 if epsilon == 0.01 and wave != "shock" else 3e-4
            yield small(f"{wave} at ε = {epsilon:g}, L¹ from the reference", error, tolerance)


@check
def stiff_limit() -> Iterator[Measurement]:
    macro = solve("riemann_shock", "macro", 4.0, {"domain.cells": [3200]})["density"]
    stiff = solve("riemann_shock", "kinetic", 4.0, {"model.epsilon": 1e-6})["density"]
    error = relative_l1(stiff, macro.reshape(400, -1).mean(axis=1))
    yield small("shock at ε = 1e-6, L¹ from the macroscopic one", error, 1e-3)


@check
def mass() -> Iterator[Measurement]:
    for solver in ("kinetic", "kinetic_implicit", "kinetic_explicit"):
        balances = []
        for kind in ("periodic", "reflect", "outflow"):
            box = {"domain.cells": [24, 17], "domain.boundary": [kind] * 2, "solver.n_theta": 16}
            balances.append(solve("periodic_wave", solver, 5.0, box)["mass_balance"])
        yield small(
            f"{solver}: balance in periodic, closed and open boxes", np.array(balances), 1e-12
        )


@check
def invariant() -> Iterator[Measurement]:
    theta = (np.arange(64) + 0.5) * math.pi / 32
    f = np.exp(2 * np.cos(theta - 0.7)) + 0.5 * np.exp(3 * np.cos(theta - 2.5))
    psi = _gci(theta - np.angle(f @ np.exp(1j * theta)), 0.2)
    for solver, steps in (("kinetic", (0.01, 1.0, 1e6)), ("kinetic_implicit", (0.01, 1.0))):
        changes = []
        for dt in steps:
            settings = {"solver.dt": dt, "solver.n_theta": 64}
            changes.append(
                (solve("relaxation", solver, dt, settings, lambda: {"f": f})["f"] - f) @ psi
            )
        yield small(f"{solver}: change of the GCI in a step", np.array(changes) / f.sum(), 1e-13)
    coarse = {"solver.n_theta": 12, "solver.dt": 0.1}
    balance = solve("relaxation", "kinetic_implicit", 100.0, coarse)["mass_balance"]
    yield small("kinetic_implicit: mass after 1,000 steps on 12 angles", balance, 1e-12)


def _distance_from_von_mises(sigma: float, angles: int) -> float:
    changes = {"model.sigma": sigma, "solver.n_theta": angles, "solver.dt": 0.5}
    found, theta = (
        solve("relaxation", "kinetic", 100.0, changes),
        (np.arange(angles) + 0.5) * 2 * math.pi / angles,
    )
    law = np.exp((np.cos(theta - np.angle(found["flux"] @ [1, 1j])) - 1) / sigma) / special.i0e(
        1 / sigma
    )
    return float(np.abs(found["f"] - law).max() / law.max())


@check
def relaxation() -> Iterator[Measurement]:
    for sigma, angles in ((0.01, 160), (0.2, 48), (5.0, 16)):
        yield small(
            f"distance from von Mises at σ = {sigma:g}",
            _distance_from_von_mises(sigma, angles),
            1e-9,
        )
    for angles in (16, 24, 32, 40):
        # Spectral convergence: the error is that of the Fourier modes that were left out.
        tail = special.ive(np.arange(angles // 2, 99), 5).sum() * 2
        yield small(
            f"  with {angles} angles at σ = 0.2", _distance_from_von_mises(0.2, angles), 2 * tail
        )


@check
def nonlocal_flux() -> Iterator[Measurement]:
    # A small wave of direction relaxes through the disk's transform 2 J₁(kR)/(kR).
    sigma, radius, k, end = 0.2, 1.0, 4 * math.pi / 10, 0.5
    changes = {
        "domain.cells": [1, 400],
        "model.radius": radius,
        "model.epsilon": 1.0,
        "solver.nonlocal": True,
    }
    built = build(
        "periodic_wave",
        "kinetic",
        changes | {"solver.dt": 0.001},
        lambda x, y: (1.0, 1e-4 * np.cos(k * y)),
    )
    built.operators.pop()  # the collision alone
    before = observe(built)["flux"][0, :, 1]
    integrate(built, [end])
    modes = np.arange(1, 30)
    matrix = (
        np.diag(-sigma * modes**2.0) + (np.eye(29, k=-1) - np.eye(29, k=1)) * modes[:, None] / 2
    )
    rotated = modes * special.ive(modes, 1 / sigma) / special.ive(1, 1 / sigma)
    matrix[:, 0] -= 2 * special.j1(k * radius) / (k * radius) * matrix @ rotated
    decay = observe(built)["flux"][0, :, 1] @ before / (before @ before)
    yield Measurement(
        "decay of a wave of direction", decay, (linalg.expm(end * matrix) @ rotated)[0], 3e-4
    )


@study
def convergence() -> Iterator[Measurement]:
    for solver, epsilon, expected in (
        ("kinetic", 1.0, 2),
        ("kinetic", 0.1, 2),
        ("kinetic_implicit", 1.0, 1),
    ):
        for axes, counts in ((1, (100, 200, 400, 800)), (2, (32, 64, 128, 256))):
            if axes == 2 and expected == 1:
                continue
            changes = {"model.epsilon": epsilon, **(SMOOTH_LINE if axes == 1 else {})}
            found = [
                solve("periodic_wave", solver, 1.0, changes | {"domain.cells": [n] * axes})
                for n in counts
            ]
            errors = [relative_l1(b["density"], a["density"]) for a, b in itertools.pairwise(found)]
            sizes = [10 / n for n in counts[:-1]]
            yield order(
                f"{solver} in {axes}D at ε = {epsilon:g}", "Δx", sizes, errors, expected, 0.2
            )
