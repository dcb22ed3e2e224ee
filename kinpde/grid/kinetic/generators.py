"""The collision operators as matrices on Fourier modes, in the frame of the mean direction θ̄.

Write f_q(θ) = Σ_k a_qk cos k(θ − θ̄) + b_qk sin k(θ − θ̄) over |k| ≤ K. The operators commute
with the reflection (θ − θ̄, κ) → −(θ − θ̄, κ), so they split into an even block (a for even q, b for
odd q) and an odd block. Both blocks are indexed by q (K + 1) + k, with an idle place for b_q0.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.models.alignment import Alignment, AngularCalculus

_COLDEST_GCI = 0.01
_GCI_DEGREES = 16


@dataclass(frozen=True)
class Generator:
    """The blocks (even, odd) of Q with θ̄ frozen, and of Q without alignment."""

    aligned: tuple[np.ndarray, np.ndarray]
    free: tuple[np.ndarray, np.ndarray]
    nyquist_rate: float  # decay of the mode n_theta/2, which has no direction
    rotated: np.ndarray  # ∂θ̄ of the equilibrium, in the odd block, scaled to b_01 = 1
    gci: np.ndarray  # ψ of the truncated operator, in the odd block: Tᵀ ψ = e₁


def generator(model: Alignment, space: VelocitySpace) -> Generator:
    """A model's Q, with ε = 1."""
    modes, degrees = space.n_theta // 2, space.n_hermite
    calculus = AngularCalculus(modes, degrees)
    (free, alignment, nyquist_rate), derivative = model.collisions(calculus), calculus.derivative
    bases = [_basis(modes, degrees, parity) for parity in (0, 1)]
    # The columns are orthogonal, with one or two entries of size 1, or none.
    inverses = [(basis / np.maximum(1, np.abs(basis).sum(axis=0))).conj().T for basis in bases]

    def blocks(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        even, odd = ((inverses[p] @ matrix @ bases[p]).real for p in (0, 1))
        even[0] = 0.0  # Mass is kept exactly.
        return even, odd

    even, odd = aligned = blocks(free + alignment)
    equilibrium = np.r_[1.0, -_solve_used(even[1:, 1:], even[1:, 0])]
    rotated = (inverses[1] @ np.kron(np.eye(degrees), derivative) @ bases[0]).real @ equilibrium
    gci = _solve_used(odd.T, np.eye(len(odd))[1])
    return Generator(aligned, blocks(free), nyquist_rate, rotated / rotated[1], gci)


def averaged_gci(model: Alignment) -> np.ndarray:
    """The sine series of ψ, averaged over the curvature at equilibrium and scaled to ψ₁ = 1.

    A jump that is sharper than the series can hold is smoothed, which leaves ψ linear elsewhere.
    """
    temperature = max(model.temperature, _COLDEST_GCI)
    modes = 4 + math.ceil(4 / math.sqrt(temperature))
    warm = model.at_temperature(temperature)
    if (series := warm.gci_series(modes)) is None:
        space = VelocitySpace(2 * modes)
        if warm.curvature:
            space = VelocitySpace(2 * modes, _GCI_DEGREES, warm.curvature.spread)
        series = generator(warm, space).gci[:modes]
    return series / series[1]


def _basis(modes: int, degrees: int, parity: int) -> np.ndarray:
    """Columns: one block's real modes as coefficients of e^(ikθ), k = −K…K."""
    k, wave = np.arange(1 - modes, modes)[:, None], np.arange(modes)
    cosines, sines = (np.abs(k) == wave) + 0j, -1j * np.sign(k) * (np.abs(k) == wave)
    return linalg.block_diag(*(sines if (q + parity) % 2 else cosines for q in range(degrees)))


def _solve_used(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a system whose idle places have rows and columns of zeros."""
    idle = np.abs(matrix).sum(axis=0) < 1e-13 * np.abs(matrix).max()
    return np.linalg.solve(matrix + np.diag(idle), right)


def growth_rate(collision: Generator) -> float:
    """The largest real part in the spectrum, relative to its size; zero for a sound truncation."""
    even, odd = collision.aligned
    following = odd - np.outer(odd @ collision.rotated, np.eye(len(odd))[1])  # θ̄ moves too
    spectrum = np.r_[linalg.eigvals(even), linalg.eigvals(following)]
    return float(spectrum.real.max() / np.abs(spectrum).max())
