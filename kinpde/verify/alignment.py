"""Each term of the Vicsek model in each solver, against a spectral or an exact solution."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from kinpde.coefficients import vicsek
from kinpde.verify import smooth
from kinpde.verify.checks import SIGMAS, Measurement, check, small
from kinpde.verify.harness import solve
from kinpde.verify.kinetic import SMOOTH_LINE


@cache
def _exact_wave() -> np.ndarray:
    return smooth.kinetic_moments(4.0, 0.5, 1.0)


def _first_modes(values: np.ndarray) -> np.ndarray:
    """The mean and the first Fourier mode of cell averages, whatever the number of cells."""
    k, cells = np.arange(2), len(values)
    waves = np.exp(-2j * np.pi * np.outer(k, np.arange(cells) + 0.5) / cells)
    return waves @ values / (cells * np.sinc(k / cells))


@check
def wave() -> Iterator[Measurement]:
    count = 150_000
    density, along, across = (_first_modes(smooth.cell_averages(m, 48)) for m in _exact_wave())
    # The first-order schemes smear the wave by about Δx. The particles' modes are sample means.
    tolerances = {"kinetic": 1e-4, "kinetic_implicit": 2e-3, "kinetic_explicit": 2e-3}
    for solver, tolerance in (tolerances | {"particles": SIGMAS / math.sqrt(count)}).items():
        changes: dict[str, Any] = SMOOTH_LINE | {"model.sigma": 0.5, "model.epsilon": 1.0}
        changes |= {"domain.cells": [1000 if "_" in solver else 200], "model.radius": 0.2}
        changes |= {"solver.particles": count} if solver == "particles" else {}
        found = solve("periodic_wave", solver, 4.0, changes)
        modes = [_first_modes(values) for values in (found["density"], *found["flux"].T)]
        yield small(f"{solver}: first mode of density", modes[0][1] - density[1], tolerance)
        size, exact = (
            np.hypot(modes[1][0].real, modes[2][0].real),
            np.hypot(along[0].real, across[0].real),
        )
        yield Measurement(f"{solver}: mean flux", size, exact, tolerance)


@check
def macro_wave() -> Iterator[Measurement]:
    c = vicsek(1.0)
    given = {f"solver.{name}": getattr(c, name) for name in ("c1", "c2", "pressure")}
    exact = smooth.cell_averages(smooth.macroscopic(2.0, c), 400)
    for solver in ("macro", "macro_path"):
        found = solve("periodic_wave", solver, 2.0, SMOOTH_LINE | given | {"domain.cells": [400]})
        yield small(
            f"{solver}: mean error of density", np.abs(found["density"] - exact).mean(), 5e-5
        )


@check
def potential() -> Iterator[Measurement]:
    """A uniform pull F turns the flock from across it so that cos θ = tanh((c2 + σ) F t)."""
    pull = {"centre": [1e6], "radius": 0.0, "strength": 2e-6}
    changes: dict[str, Any] = SMOOTH_LINE | {"initial": {"kind": "uniform", "angle": math.pi / 2}}
    changes |= {"model": {"potential": pull, "epsilon": 0.025, "radius": 0.02}, "domain.cells": [4]}
    exact, count = math.tanh(0.5 * (vicsek(0.2).c2 + 0.2)), 200_000
    for solver in ("macro", "macro_path", "particles"):
        own, tolerance = {}, 1e-5
        if solver == "particles":  # The mean direction diffuses, and the limit holds to O(εF).
            own, tolerance = (
                {"solver.particles": count},
                0.005 + SIGMAS * 0.85 * math.sqrt(4 / count),
            )
        flux = solve("riemann_shock", solver, 0.25, changes | own)["flux"].sum(axis=0)
        yield Measurement(
            f"{solver}: cosine to the pull", flux[0] / np.hypot(*flux), exact, tolerance
        )
