"""The grid solvers on random problems from the whole range that they accept."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.coefficients.vicsek_gci import von_mises_modes
from kinpde.errors import InputError
from kinpde.verify.checks import Measurement, check, small, study
from kinpde.verify.harness import Trial, build, observe


def random_problem(seed: int) -> tuple[str, dict[str, Any], tuple[np.ndarray, np.ndarray]]:
    """A solver, the keys of a problem, and its density and angle in a few even patches."""
    rng = np.random.default_rng([seed, 12])
    axes, sigma = rng.integers(1, 3), 0.02 * 100 ** rng.random()
    cells = rng.integers(8, 120, 1) if axes == 1 else rng.integers(2, 24, 2)
    epsilon = 0.0 if rng.random() < 0.25 else 10 ** rng.uniform(-4, 0)
    model: dict[str, Any] = {"name": "vicsek", "sigma": sigma, "epsilon": epsilon}
    fewest = next(n for n in range(4, 99, 2) if von_mises_modes(sigma, n // 2) <= 0.03)
    solver, own = "kinetic", {"n_theta": fewest + 2 * int(rng.integers(0, 12))}
    if (variant := rng.random()) < 0.2:
        solver, own = "macro", {}
    elif variant < 0.3:
        lam = 0.5 * 8 ** rng.random()
        model = {"name": "ptwa", "lam": lam, "alpha": lam * math.sqrt(sigma), "epsilon": epsilon}
    elif variant < 0.35:
        model["radius"], own["nonlocal"] = rng.uniform(0.05, 1), True
    domain = {
        "lower": [0.0] * axes,
        "upper": rng.uniform(2, 5, axes),
        "cells": cells,
        "boundary": rng.choice(["periodic", "reflect", "outflow"], axes).tolist(),
    }
    patches = np.ix_(*(np.sort(rng.integers(0, 3, count)) for count in cells))
    density = 10 ** rng.uniform(-2, 2, [3] * axes) * (rng.random([3] * axes) > 0.2)
    angle = rng.uniform(-math.pi, math.pi, [3] * axes)
    keys = {"model": model, "domain": domain, "solver": own | {"cfl": rng.choice([0.5, 0.9, 1.0])}}
    return solver, keys, (density[patches], angle[patches])


def _accepted(seed: int) -> Trial:
    """Cold curvature control may ask for more Hermite modes."""
    solver, keys, start = random_problem(seed)
    for count in (18, 27, 40, 60, 90):
        try:
            return build("periodic_wave", solver, keys, lambda *_: start)
        except InputError as error:
            if "solver.n_hermite" not in str(error):
                raise
            keys["solver"]["n_hermite"] = count
    return build("periodic_wave", solver, keys, lambda *_: start)


def worst_defects(seed: int) -> tuple[float, float, float]:
    """Over four frames: −ρ and |flux| − ρ over the initial peak, and the mass balance."""
    solver = _accepted(seed)
    start, worst = observe(solver, detailed=False), np.zeros(3)
    peak, mass = start["density"].max() or 1.0, start["mass"] or 1.0
    for _ in range(4):
        solver.advance(1.0)
        frame = observe(solver, detailed=False)
        density, flux = frame["density"], np.hypot.reduce(frame["flux"], axis=-1)
        # What flows in through an open side may dwarf the initial mass, and so may its round-off.
        balance = abs(frame["mass_balance"]) / max(1, frame["mass"] / mass)
        worst = np.maximum(worst, [-density.min() / peak, (flux - density).max() / peak, balance])
    return worst[0], worst[1], worst[2]


def _measure(seeds: range) -> Iterator[Measurement]:
    negative, excess, balance = np.array([worst_defects(seed) for seed in seeds]).T
    yield small(f"{len(seeds)} problems: negative density", negative, 1e-14)
    yield small("  |flux| above the density", excess, 1e-9)
    yield small("  mass balance", balance, 1e-10)


@check
def random_problems() -> Iterator[Measurement]:
    yield from _measure(range(120))


@study
def thousands() -> Iterator[Measurement]:
    yield from _measure(range(120, 3120))
