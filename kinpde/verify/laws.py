"""Alignment laws at three scales, against known values and an unsplit spectral solver."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from kinpde.analysis.branches import equilibria
from kinpde.analysis.growth import stability
from kinpde.verify import smooth
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import build, coarsened, relative_l1, solve

WAVE: dict[str, Any] = {"density": "1 + 0.3*sin(pi*x/5)", "angle": "0.8 + 0.4*cos(pi*x/5)"}
# On 3,200 cells the error of space itself moves by up to this much with the Courant number.
_COURANT_EFFECT = 5e-9
# Each kind of term, as a case gives it and as the reference takes it.
TERMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "a rate from the flux": (
        {"rate": "2*flux/(1 + flux)"},
        {"rate": lambda d, j, x, t: 2 * j / (1 + j)},
    ),
    "noise from the crowd": (
        {"sigma": "0.4*density/(1 + density + flux)"},
        {"sigma": lambda d, j, x, t: 0.4 * d / (1 + d + j)},
    ),
    "a speed from the crowd": (
        {"speed": "(1 + flux)/(1 + density)"},
        {"speed": lambda d, j, x, t: (1 + j) / (1 + d)},
    ),
    "terms in place and time": (
        {"rate": "1 + sin(pi*x/5 + t)/2", "speed": "1 + t*cos(pi*x/5)/4"},
        {
            "rate": lambda d, j, x, t: 1 + np.sin(np.pi * x / 5 + t) / 2,
            "speed": lambda d, j, x, t: 1 + t * np.cos(np.pi * x / 5) / 4,
        },
    ),
    "nematic symmetry": ({"symmetry": "nematic", "rate": 0.7}, {"fold": 2, "rate": lambda *_: 0.7}),
    "spin": ({"spin": 0.4}, {"spin": 0.4}),
    "tumbling": ({"tumble": 0.3}, {"tumble": 0.3}),
    "a potential": (
        {"potential": {"kind": "formula", "value": "cos(pi*x/5 - t)"}},
        {"force": lambda d, j, x, t: np.pi / 5 * np.sin(np.pi * x / 5 - t)},
    ),
}


def line(model: dict[str, Any], cells: int, length: float = 10.0, **initial: Any) -> dict[str, Any]:
    """A periodic case with the smooth wave, or another start."""
    return {
        "model": {"name": "vicsek", "sigma": 0.2, **model},
        "domain": {"lower": [0], "upper": [length], "cells": [cells], "boundary": ["periodic"]},
        "initial": {"kind": "formula", **(initial or WAVE | {"concentration": 2})},
    }


def _density(
    name: str, epsilon: float, radius: float | None, cells: int, dt: float | None, end: float = 2.0
) -> np.ndarray:
    case = line(TERMS[name][0] | {"epsilon": epsilon, "radius": radius}, cells)
    changes = {"solver.nonlocal": bool(radius), "solver.dt": dt}
    return solve(case, "kinetic", end, changes)["density"]


def _second_order(what: str, coarse: float, fine: float) -> Measurement:
    return Measurement(f"  {what}, at least 1.8", min(2.0, np.log2(coarse / fine)), 2, 0.2)


def _smooth(name: str, epsilon: float, radius: float | None = None) -> Iterator[Measurement]:
    """Once Δt nears ε, the errors of space and of time are alike in size and partly cancel. Their
    sum then shows no order, so each is refined alone."""
    functions = dict(TERMS[name][1])
    if radius:
        functions["neighbourhood"] = lambda k: disk_mean(k * radius)
    exact = smooth.under_law(2.0, epsilon, **functions)

    def error(cells: int, dt: float | None = None) -> float:
        found = _density(name, epsilon, radius, cells, dt)
        return float(abs(found - smooth.cell_averages(exact, cells)).mean())

    what = f"{name}, ε = {epsilon:g}" + ", non-local" * bool(radius)
    yield small(f"density on 400 cells: {what}", usual := error(400), 5e-5)
    if epsilon > 0.1:
        yield _second_order("its order", error(200), usual)
        return
    yield _second_order("its order in space", error(200, 0.00125), error(400, 0.00125))
    runs = [_density(name, epsilon, radius, 3200, dt, 0.4) for dt in (0.002, 0.001, 0.0005)]
    coarse, fine = abs(np.diff(runs, axis=0)).mean(axis=1)
    if fine > _COURANT_EFFECT:
        yield _second_order("its order in time", coarse, fine)
    else:
        yield small("  its error in time, too small to show an order", coarse, 4 * _COURANT_EFFECT)


def disk_mean(reach: np.ndarray) -> np.ndarray:
    """What the mean over a disk does to a wave, of which `reach` is k times the radius."""
    return np.where(reach, 2 * special.j1(reach) / np.where(reach, reach, 1), 1)


@check
def smooth_waves() -> Iterator[Measurement]:
    for name in TERMS:
        yield from _smooth(name, 0.5)
    for name in list(TERMS)[:3]:
        yield from _smooth(name, 0.5, 0.8)


@study
def stiff_smooth_waves() -> Iterator[Measurement]:
    for name in TERMS:
        for radius in (None, 0.4):
            yield from _smooth(name, 0.05, radius)


@check
def known_values() -> Iterator[Measurement]:
    """Degond, Frouvelle and Liu's thresholds, and growth rates that were found in two ways."""
    for solver, tolerance in (("kinetic", 1e-8), ("particles", 0.01)):
        found = solve("law_transition", solver, 120.0, {"solver.dt": 0.1})["polarisation"]
        yield Measurement(
            f"{solver}: polarisation at ρ = 4σ", float(found), 0.8314620248, tolerance
        )
    (threshold,) = equilibria("law_transition", density=[0.3, 0.5]).transitions
    yield Measurement("threshold of rate = flux", threshold, 0.4, 1e-7)
    ends = equilibria("law_hysteresis", density=[1, 1.5, 3]).transitions
    yield small("ends of the hysteresis", ends - [1.3726123, 2], 1e-6)
    waves, flux_law = [[np.pi / 10, 0], [0, np.pi / 10]], {"model.rate": "flux"}
    growth = stability("band", "kinetic", flux_law, waves).growth
    yield small("growth rates", growth - [0.0372130725 - 0.2656787930j, -0.0170378852], 1e-8)


@check
def growth_of_a_wave() -> Iterator[Measurement]:
    """Once the other modes have died, a small wave grows as `stability` says."""
    keys = {
        "rate": "flux",
        "sigma": "0.25/(1 + flux)",
        "speed": "1/(1 + density/4)",
        "tumble": 0.02,
        "radius": 1,
    }
    for local in (True, False):
        changes = {"solver.nonlocal": not local}
        even = line(keys, 200, 20, density=0.6, angle=0.0)
        (expected,) = stability(even, "kinetic", changes, [[np.pi / 10, 0]]).growth
        built = build(
            line(keys, 200, 20, density="0.6 + 1e-9*cos(pi*x/10)", angle=0), "kinetic", changes
        )
        built.advance(100.0)
        before = np.fft.rfft(built.density)[1]
        built.advance(5.0)
        found = np.log(np.fft.rfft(built.density)[1] / before) / 5
        yield small(
            f"growth of a wave, {'local' if local else 'non-local'}", found - expected, 2e-4
        )


@study
def travelling_band() -> Iterator[Measurement]:
    built = build("band", "kinetic")
    built.advance(1500.0)
    before = np.fft.rfft(built.density)[1]
    built.advance(10.0)
    speed = -np.angle(np.fft.rfft(built.density)[1] / before) * 50 / (2 * np.pi * 10)
    for what, found, known in (
        ("peak", built.density.max(), 2.724),
        ("gas", built.density.min(), 0.187),
        ("speed", speed, 0.8735),
    ):
        yield Measurement(f"the band's {what}", float(found), known, 0.01 * known)


def _particle_error(
    keys: dict[str, Any], count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The density's error on 10 cells, and the standard error of independent agents."""
    case = line(keys | {"radius": 0.3}, 10)
    exact = coarsened(
        solve(case, "kinetic", 2.0, {"domain.cells": [200], "solver.nonlocal": True})["density"], 10
    )
    changes = {
        "solver.particles": count,
        "solver.dt": 0.025,
        "solver.strip_width": count / 2000,
        "seed": seed,
    }
    return solve(case, "particles", 2.0, changes)["density"] - exact, np.sqrt(10 * exact / count)


@check
def particles() -> Iterator[Measurement]:
    for name, (keys, _) in TERMS.items():
        error, scale = _particle_error(keys, 60_000)
        yield small(f"particles against kinetic, in standard errors: {name}", error / scale, SIGMAS)


@study
def particles_converge() -> Iterator[Measurement]:
    counts = [2000, 8000, 32_000]
    for name in ("a rate from the flux", "nematic symmetry"):
        errors = [
            float(
                np.sqrt(
                    np.mean([_particle_error(TERMS[name][0], n, seed)[0] ** 2 for seed in range(8)])
                )
            )
            for n in counts
        ]
        # Each error has 72 degrees of freedom.
        yield order(f"particles under {name}", "N", counts, errors, -0.5, SIGMAS * 0.043)


@check
def free_agents() -> Iterator[Measurement]:
    """With λ = σ + tumble − i spin, ⟨ω⟩ = e^(−λt) and ⟨x²⟩ = 2v² Re[t/λ − (1 − e^(−λt))/λ²]."""
    model = {"rate": 0, "sigma": 0.35, "tumble": 0.35, "spin": 0.8, "speed": 1.5}
    box = {"lower": [-9, -9], "upper": [9, 9], "cells": [2, 2], "boundary": ["periodic"] * 2}
    start = {"position": np.zeros((200_000, 2)), "angle": np.zeros(200_000)}
    found = solve(
        line(model, 1) | {"domain": box}, "particles", 1.5, {"solver.dt": 0.03}, lambda *_: start
    )
    squares, decay = (found["position"] ** 2).sum(axis=1), 0.7 - 0.8j
    exact = 4.5 * (1.5 / decay + np.expm1(-1.5 * decay) / decay**2).real
    heading = (found["velocity"] @ np.array([1, 1j])).mean() / 1.5
    yield small("mean heading", heading - np.exp(-1.5 * decay), SIGMAS / 200_000**0.5)
    yield Measurement(
        "mean square displacement", squares.mean(), exact, SIGMAS * squares.std() / 200_000**0.5
    )


@check
def macroscopic_limit() -> Iterator[Measurement]:
    laws: dict[str, dict[str, Any]] = {
        "a law of the density": {"rate": "2/(1 + density)", "speed": "0.8 + density/5"},
        "tumbling in a potential": TERMS["a potential"][0]
        | {"tumble": 0.1, "speed": 0.7, "rate": 1.5},
    }
    for name, keys in laws.items():
        limit = solve(line(keys, 400, **WAVE), "macro", 1.0)["density"]
        sizes = [0.04, 0.02, 0.01]
        errors = [
            relative_l1(
                solve(line(keys | {"epsilon": e}, 400, **WAVE), "kinetic", 1.0)["density"], limit
            )
            for e in [*sizes, 0]
        ]
        yield order(f"kinetic to macro, {name}", "ε", sizes, errors[:-1], 1, 0.15)
        yield small("  at ε = 0", errors[-1], 1e-4)
