"""The default kinetic scheme in plain NumPy: slow, short, and what the kernels are tested against.

f has the shape (*cells, angle), on the angles θ_s = (s + ½) Δθ.
"""

from typing import Any

import numpy as np
from scipy import linalg, special

from kinpde.grid.velocity.sphere import Sphere

PADDING: dict[str, Any] = {"periodic": "wrap", "outflow": "edge", "reflect": "symmetric"}


def with_ghosts(f: np.ndarray, boundaries: list[str]) -> np.ndarray:
    """Two more cells at each end of each axis. A mirror also mirrors the angle."""
    n = f.shape[-1]
    for axis, kind in enumerate(boundaries):
        f = np.pad(np.moveaxis(f, axis, 0), [(2, 2)] + [(0, 0)] * (f.ndim - 1), PADDING[kind])
        if kind == "reflect":
            ghosts = [0, 1, -2, -1]
            f[ghosts] = f[ghosts][..., (n // 2 * (1 - axis) - 1 - np.arange(n)) % n]
        f = np.moveaxis(f, 0, axis)
    return f


def sweep(plane: np.ndarray, courant: float, axis: int, limited: bool = True) -> np.ndarray:
    """The change of one angle's values along an axis, by the limited third-order upwind flux."""
    step, size = 1 if courant > 0 else -1, abs(courant)
    behind, ahead = plane - np.roll(plane, step, axis), np.roll(plane, -step, axis) - plane
    third_order = ((2 - size) * ahead + (1 + size) * behind) / 3
    slope = np.minimum(2 * np.minimum(abs(behind), abs(ahead)), abs(third_order))
    face = plane + limited * (1 - size) / 2 * np.sign(ahead) * slope * (behind * ahead > 0)
    return size * (np.roll(face, step, axis) - face)


def transport(f: np.ndarray, courants: np.ndarray, boundaries: list[str]) -> np.ndarray:
    """One step with `courants` (angle, axis) = v Δt/Δx. Each angle sweeps its faster axis first."""
    f = with_ghosts(f, boundaries)
    for plane, own in zip(np.moveaxis(f, -1, 0), courants, strict=True):
        for axis in np.argsort(-abs(own)):
            plane += sweep(plane, own[axis], axis)
    return f[(slice(2, -2),) * len(boundaries)]


def collide(
    f: np.ndarray,
    frame: np.ndarray,
    sigma: float,
    closing: float,
    opening: float,
    smoothness: np.ndarray,
) -> np.ndarray:
    """Vicsek's collision about the angle `frame` (*cells), for two times in units of ε.

    Each cell takes the share `smoothness` of the Cayley form, and the rest of the exponential one.
    """
    n = f.shape[-1]
    k, theta = np.arange(n // 2), (np.arange(n) + 0.5) * (2 * np.pi / n)
    waves, nyquist = np.exp(1j * k * (theta - frame[..., None])[..., None]), (-1.0) ** np.arange(n)
    modes = np.einsum("...s,...sk->...k", f, waves) / n
    generator = np.diag(-sigma * k**2) + k[:, None] / 2 * (
        np.eye(len(k), k=-1) - np.eye(len(k), k=1)
    )
    rotated, gci = (k * special.ive(k, 1 / sigma))[1:], np.linalg.inv(generator[1:, 1:])[0]

    def exponential(t: np.ndarray) -> np.ndarray:
        return linalg.expm((closing + opening) * t)

    def cayley(t: np.ndarray) -> np.ndarray:
        return (np.eye(len(t)) + opening * t) @ np.linalg.inv(np.eye(len(t)) - closing * t)

    result = np.zeros_like(f)
    for share, form in ((1 - smoothness, exponential), (smoothness, cayley)):
        odd = form(generator[1:, 1:])
        row = gci @ (odd - np.eye(len(odd)))
        odd += np.outer(rotated - odd @ rotated, row) / (row @ rotated)  # This keeps the GCI.
        stepped = modes.real @ form(generator).T + 0j
        stepped[..., 1:] = 2 * (stepped[..., 1:] + 1j * modes.imag[..., 1:] @ odd.T)
        highest = form(np.array([[-sigma * n**2 / 4]]))[0] * (f @ nyquist)[..., None] * nyquist / n
        values = np.einsum("...k,...sk->...s", stepped, waves.conj()).real + highest
        result += share[..., None] * values
    return result


def collide_on_sphere(
    f: np.ndarray, sphere: Sphere, frame: np.ndarray, sigma: float, closing: float, opening: float
) -> tuple[np.ndarray, np.ndarray]:
    """The Cayley form for one cell's f (node) about the unit vector `frame`, with no rotation.

    It also gives the two GCIs of that frame, as (node, 2).
    """
    basis, degree = sphere.basis, np.sqrt(np.arange((sphere.degree + 1) ** 2)).astype(int)
    squares, project = degree * (degree + 1), basis.T * sphere.weights
    cosine = project @ (basis * (sphere.velocities @ frame)[:, None])
    generator = cosine * (squares[:, None] - squares + 2) / 2 - sigma * np.diag(squares)
    identity, modes = np.eye(len(degree)), project @ f
    new = (identity + opening * generator) @ np.linalg.solve(identity - closing * generator, modes)
    rate = sigma * (sphere.degree + 1) * (sphere.degree + 2)  # of what the harmonics leave out
    rest = (f - basis @ modes) * (1 - opening * rate) / (1 + closing * rate)
    across = project @ sphere.velocities @ linalg.null_space(frame[None])
    return basis @ new + rest, basis[:, 1:] @ np.linalg.solve(generator[1:, 1:].T, across[1:])
