"""The GCI of curvature control by the Hermite–Fourier Galerkin method.

ψ solves Lψ = κ ∂θψ − λ (sin θ + κ) ∂κψ + α² ∂κ²ψ = −sin θ with ⟨ψ⟩ = 0. Degond and Motsch, "A
macroscopic model for a system of swarming agents using curvature control", §4.2, expand it in
e^(ijθ) P_k(κ)/√(2πM) for |j| ≤ m and k ≤ n. Since ψ(−θ, −κ) = −ψ(θ, κ), only sines meet the even
Hermite polynomials P_k and only cosines the odd ones. On that real half of the basis ⟨ψ⟩ = 0 holds
identically, which removes the singularity, and the matrix is banded.
"""

import math
from dataclasses import dataclass, field
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kinpde.coefficients.vicsek_gci import Coefficients, require_positive, von_mises_modes
from kinpde.compute import memory
from kinpde.errors import InputError, refuse

_LARGEST_BAND = 6e7  # entries; the automatic truncation gives up beyond this
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class PtwaCoefficients(Coefficients):
    """Also ⟨ψ sin θ⟩, the truncation (m, n), and an estimate of the error in c2 and ⟨ψ sin θ⟩."""

    psi_sin: float
    m: int
    n: int
    error: float
    lam: float
    alpha: float
    _modes: np.ndarray = field(repr=False, compare=False)

    def psi(self, theta: ArrayLike, kappa: ArrayLike) -> np.ndarray:
        """ψ at points, with θ and κ broadcast together.

        The sum is divided by √M and grows with the Hermite polynomials, which amplifies its error
        where the equilibrium is tiny. Points with an estimated error above 1e-3 are NaN.
        """
        from scipy import special

        theta, kappa = np.asarray(theta, dtype=float), np.asarray(kappa, dtype=float)
        waves = theta[..., None] * np.arange(self.m + 1)
        by_degree = np.sin(waves) @ self._modes
        by_degree[..., 1::2] = np.cos(waves) @ self._modes[:, 1::2]
        sizes = np.abs(self._modes)
        doubt = sizes[-2:].max(axis=0) + _ROUND_OFF * sizes.max(axis=0)
        doubt[-2:] += sizes[:, -2:].max(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            polynomials = hermite(kappa * math.sqrt(self.lam) / self.alpha, self.n + 1)
            z = 1 / self.pressure
            weight = math.sqrt(special.i0e(z)) * np.exp(z * (1 - np.cos(theta)) / 2)
            value = weight * np.einsum("...k,...k->...", by_degree, polynomials)
            return np.where(3 * weight * (np.abs(polynomials) @ doubt) < 1e-3, value, np.nan)


def hermite(x: np.ndarray, count: int) -> np.ndarray:
    """The first Hermite polynomials, orthonormal under the unit Gaussian, on a new last axis."""
    values = [np.ones_like(x), x]
    for k in range(1, count - 1):
        values.append((x * values[k] - math.sqrt(k) * values[k - 1]) / math.sqrt(k + 1))
    return np.stack(values[:count], axis=-1)


def ptwa(
    lam: float,
    alpha: float,
    *,
    m: int | None = None,
    n: int | None = None,
    tolerance: float = 1e-12,
) -> PtwaCoefficients:
    """c1 = I₁/I₀ at λ²/α², c2 = ⟨ψ sin θ cos θ⟩/⟨ψ sin θ⟩ and pressure α²/λ².

    The truncation grows until enlarging it by half moves c2, and ⟨ψ sin θ⟩ relative to itself, by
    less than `tolerance`. A given `m` or `n` stays fixed; then read `error`.
    """
    require_positive(lam=lam, alpha=alpha, tolerance=tolerance)
    for name, value in (("m", m), ("n", n)):
        if value is not None and (not isinstance(value, Integral) or value < 2):
            raise refuse(name, value, "must be a whole number, at least 2")
    if not (1e-4 < alpha / lam < 1e4 and 1e-8 < lam < 1e8):
        raise _unconverged(lam, alpha, "the parameters are too extreme to be resolved")
    size = [m or 10 + int(5 * lam / alpha), n or 12]
    memory.require(8.0 * _band_entries(*map(_grown, size)), "truncation (m, n)", tuple(size))
    solution = _measured(lam, alpha, *size)
    while True:
        trials = [[_grown(size[0]), size[1]], [size[0], _grown(size[1])]]
        finer = [_measured(lam, alpha, *trial) for trial in trials]
        changes = [max(abs(f[0] - solution[0]), abs(f[1] / solution[1] - 1)) for f in finer]
        free = [axis for axis in (0, 1) if (m, n)[axis] is None]
        if sum(changes[axis] for axis in free) < tolerance:
            break
        worst = max(free, key=lambda axis: changes[axis])
        size, solution = trials[worst], finer[worst]
        if _band_entries(*size) > _LARGEST_BAND or max(size) > 20_000:
            reason = f"the error is still {sum(changes):.1e} at m = {size[0]}, n = {size[1]}"
            raise _unconverged(lam, alpha, f"{reason}, above tolerance = {tolerance:g}")
    pressure = (alpha / lam) ** 2
    c1, (c2, psi_sin, modes) = float(von_mises_modes(pressure, 1)), solution
    error = sum(changes) + _ROUND_OFF
    return PtwaCoefficients(c1, c2, pressure, psi_sin, size[0], size[1], error, lam, alpha, modes)


def _unconverged(lam: float, alpha: float, reason: str) -> InputError:
    return InputError(f"lam = {lam:g}, alpha = {alpha:g}: the GCI does not converge: {reason}")


def _grown(size: int) -> int:
    return size + max(4, size // 2)


def _band_entries(m: int, n: int) -> int:
    return (3 * min(m, n) + 7) * (m + 1) * (n + 1)


def _sine_modes(temperature: float, wave: int, m: int) -> np.ndarray:
    """Sine coefficients j = 0…m of sin(wave θ) √(2πM)."""
    from scipy import special

    j, z = np.arange(m + 1), 0.5 / temperature
    return (special.ive(j - wave, z) - special.ive(j + wave, z)) / math.sqrt(special.i0e(2 * z))


def _measured(lam: float, alpha: float, m: int, n: int) -> tuple[float, float, np.ndarray]:
    """(c2, ⟨ψ sin θ⟩, modes) at one truncation."""
    modes = solve(lam, alpha, m, n)
    first, second = (_sine_modes((alpha / lam) ** 2, wave, m) @ modes[:, 0] / 2 for wave in (1, 2))
    return float(second / 2 / first), float(first), modes


def solve(lam: float, alpha: float, m: int, n: int) -> np.ndarray:
    """Coefficients (m + 1, n + 1) of ψ √(2πM): of sin jθ P_k for even k, cos jθ P_k for odd k.

    Degree k couples to k − 1 through √k (s ∂θ − g sin θ) and to k + 1 through
    √(k + 1) (s ∂θ + g sin θ), with s = α/√λ and g = λ/(2s); this is (4.6).
    """
    from scipy.linalg import lapack

    spread = alpha / math.sqrt(lam)
    j, k = np.arange(m + 1.0)[:, None], np.arange(n + 1.0)
    odd = k % 2
    present = (j > 0) | (odd == 1)  # sin 0θ is no basis function; its row says 0 = 0.
    sign = 2 * odd - 1
    # The shorter index runs fastest, which keeps the band narrow.
    j_stride, k_stride = (1, m + 1) if m <= n else (n + 1, 1)
    order: Literal["F", "C"] = "F" if m <= n else "C"
    width, size = j_stride + k_stride, (m + 1) * (n + 1)
    band = np.zeros((3 * width + 1, size), order="F")
    band[2 * width] = np.where(present, -lam * k, 1.0).ravel(order)
    for dk in (-1, 1):
        root = np.sqrt(np.maximum(k, k + dk)) * (k + dk >= 0) * (k + dk <= n) * present
        for dj in (-1, 0, 1):
            # The effect of unknown (j, k) on equation (j + dj, k + dk).
            if dj == 0:
                entries = -sign * spread * j
            else:
                entries = sign * dk * dj * lam / (4 * spread) * np.where(j == 0, 2, 1)
            reached = (j + dj <= m) & (j + dj >= odd)
            band[2 * width + dj * j_stride + dk * k_stride] += (entries * root * reached).ravel(
                order
            )
    source = np.zeros((m + 1, n + 1))
    source[:, 0] = -_sine_modes((alpha / lam) ** 2, 1, m)
    *_, modes, info = lapack.dgbsv(width, width, band, source.ravel(order), overwrite_ab=True)
    if info:
        raise _unconverged(lam, alpha, f"the system is singular at m = {m}, n = {n}")
    return modes.reshape(m + 1, n + 1, order=order)
