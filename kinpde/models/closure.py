"""The macroscopic system of a polar law, from its own equilibrium M(ρ) and its GCI ψ.

    ∂t ρ + ∇·(c1 ρ Ω) = 0,    ρ (∂t Ω + c2 Ω·∇Ω) + pressure (I − Ω⊗Ω) ∇ρ = ρ mobility (I − Ω⊗Ω) F

All coefficients are functions of ρ. Degond, Frouvelle and Liu, "Phase transitions, hysteresis, and
hyperbolicity for self-organized alignment dynamics", give them for laws without tumbling.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.core.formula import names_in
from kinpde.errors import refuse
from kinpde.models.equilibria import greatest_order, tail_ratio
from kinpde.models.law import CROWD, FORMULA_KEYS, Law


class Closure(NamedTuple):
    """Each an array over densities, and NaN where there is no order. `slope` is d(c1 ρ)/dρ."""

    c1: np.ndarray
    slope: np.ndarray
    c2: np.ndarray
    pressure: np.ndarray
    mobility: np.ndarray


def refuse_without_closure(law: Law) -> None:
    """Name the key for which the limit ε → 0 is not such a system."""
    ending = "has no macroscopic system in density and direction; use the solver kinetic"
    if law.fold != 1:
        raise refuse("model.symmetry", "nematic", ending)
    if law.components == 3 and (law.names or law.tumble):
        reason = "macro takes formulas and tumbling only with two; use the solver kinetic"
        raise refuse("model.components", 3, reason)
    if law.spin:
        raise refuse("model.spin", law.spin, ending)
    if not law.rate:
        raise refuse("model.rate", 0.0, ending)
    for key in FORMULA_KEYS:
        if names := sorted(names_in(getattr(law, key)) - CROWD):
            raise refuse(
                f"model.{key}", str(getattr(law, key)), f"depends on {names[0]}, so it {ending}"
            )


def closure(law: Law, densities: np.ndarray) -> Closure:
    """Derivatives in ρ are central differences along the branch of equilibria."""
    step = 2e-5
    nearby = np.outer(densities, [1 - step, 1, 1 + step])
    flux = nearby * greatest_order(law, {"density": nearby})
    variables, ordered = {"density": nearby, "flux": flux}, (flux > 0).all(axis=1)
    rate, sigma, speed = (
        np.broadcast_to(law.value(key, variables, np.zeros((), bool)), nearby.shape)
        for key in FORMULA_KEYS
    )
    table = np.full((5, len(densities)), np.nan)
    for n in np.flatnonzero(ordered):
        sharpness = rate[n, 1] / max(sigma[n, 1], 1e-300)
        count = min(2000, 32 + math.ceil(10 * math.sqrt(sharpness)))
        modes = np.array(
            [_modes(r, s, law.tumble, count)[0] for r, s in zip(rate[n], sigma[n], strict=True)]
        )
        psi, k = _modes(rate[n, 1], sigma[n, 1], law.tumble, count)[1], np.arange(count + 1)
        carried = (speed[n] * nearby[n])[:, None] * modes
        change = (carried[2] - carried[0]) / (2 * step * densities[n])
        turned = k * modes[1]  # −∂θ M, in sines
        size = psi @ turned[1:]
        c2 = psi @ (turned[:-1] + np.r_[turned[2:], 0]) / (2 * size)
        pressure, drift = (
            psi @ (m[:-1] - np.r_[m[2:], 0]) / (2 * size) for m in (change, modes[1])
        )
        table[:, n] = speed[n, 1] * modes[1, 1], change[1], speed[n, 1] * c2, pressure, c2 + drift
    return Closure(*table)


def _modes(rate: float, sigma: float, tumble: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """⟨cos kθ⟩ under M for k = 0…count, and the sine series of ψ from k = 1."""
    k = np.arange(1, count + 1)
    pull, diagonal, first = k * rate / 2, sigma * k**2 + tumble, 1.0 * (k == 1)
    diagonal[-1] += pull[-1] * tail_ratio(pull[-1], diagonal[-1])
    bands = np.array([np.roll(pull, 1), diagonal, -np.roll(pull, -1)])
    from scipy import linalg, special

    moments = linalg.solve_banded((1, 1), bands, pull * first)
    psi = linalg.solve_banded((1, 1), np.array([-pull, diagonal, pull]), first)
    # Without noise the sums over ψ alternate and converge slowly, unless they end smoothly.
    return np.r_[1.0, moments], psi * special.erfc(100 * k / count - 95) / 2
