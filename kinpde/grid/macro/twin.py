"""The default macroscopic scheme in plain NumPy, on a periodic grid: slow, short, and what the
kernels are tested against.

A state is w = (ρ, Ω_x, Ω_y), of shape (3, *cells). Half-range moments are summed over fine angles.
The coefficients are constant; a law that spells a number is tested against those.
"""

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients

_THETA = (np.arange(720) + 0.5) * (np.pi / 360)


def step(
    w: np.ndarray, courants: list[float], c: Coefficients, gci: np.ndarray | None
) -> np.ndarray:
    """Heun's method with `courants` = Δt/Δx. With the GCI's sine series, shocks are corrected."""
    new = _stage(_stage(w, None, courants, c, gci), w, courants, c, gci)
    obstacle = _obstacle(w)
    into = np.maximum(0, (new[1:] * obstacle).sum(axis=0))
    new[1:] -= 2 * into * obstacle / ((obstacle**2).sum(axis=0) + 1e-300)
    return new


def _obstacle(w: np.ndarray) -> np.ndarray:
    """What each cell is stuck against, as in `rebound`, or zero."""
    obstacle = np.zeros_like(w[1:])
    steep_axes = np.zeros_like(w[0])
    for axis in range(w.ndim - 1):
        below = np.roll(w, 1, 1 + axis)
        above = np.roll(w, -1, 1 + axis)
        sense = np.sign(w[1 + axis])
        ahead = np.where(sense > 0, above, below)
        opposing = -sense * ahead[1 + axis] * ahead[0] / w[0]
        obstacle[axis] = sense * np.clip(opposing, 0, abs(w[1 + axis]))
        steep_axes += w[0] > 2 * np.minimum(below[0], above[0])
    return obstacle * ((obstacle * w[1:]).sum(axis=0) > 0.6) * (steep_axes >= 2)


def _stage(
    w: np.ndarray,
    begun: np.ndarray | None,
    courants: list[float],
    c: Coefficients,
    gci: np.ndarray | None,
) -> np.ndarray:
    """One Euler step, averaged with `begun` if that is given."""
    change, weight, added = np.zeros_like(w), np.zeros_like(w[0]), np.zeros_like(w[0])
    f = _equilibrium(w, c) + (0 if begun is None else _equilibrium(begun, c))
    for axis, courant in enumerate(courants):
        cells = [np.roll(w, shift, 1 + axis) for shift in (2, 1, 0, -1)]  # about the low faces
        left, right = _face(*cells[:3]), _face(*cells[:0:-1])
        flux = _hll(left, right, axis, c)
        change += courant * (flux - np.roll(flux, -1, 1 + axis))
        if gci is not None:
            share, crossing = _half_range(cells, left, right, axis, c)
            extra = share * (crossing.sum(axis=-1) - flux[0])
            weight = np.max([weight, share, np.roll(share, -1, axis)], axis=0)
            added += courant * (extra - np.roll(extra, -1, axis))
            f += courant * (crossing - np.roll(crossing, -1, axis))
    # The multiplier that keeps |Ω| = 1, which fades inside shocks
    multiplier = change[0] - (change[1:] * w[1:]).sum(axis=0)
    kept = w[0] + multiplier / (1 + (multiplier / (0.01 * w[0])) ** 2)
    density, momentum = w[0] + change[0] + added, kept * w[1:] + change[1:]
    if begun is not None:
        density, momentum = (density + begun[0]) / 2, momentum + begun[0] * begun[1:]
    direction = momentum / np.hypot(*momentum)
    if gci is not None:
        direction = (1 - weight) * direction + weight * _gci_direction(f, gci)
    return np.array([density, *direction / np.hypot(*direction)])


def _face(behind: np.ndarray, centre: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The value at the face toward `ahead`, by the MC limiter."""
    slopes = np.array([centre - behind, ahead - centre, (ahead - behind) / 4])
    return centre + np.sign(slopes[0]) * (slopes[0] * slopes[1] > 0) * abs(slopes).min(axis=0)


def _hll(left: np.ndarray, right: np.ndarray, axis: int, c: Coefficients) -> np.ndarray:
    def conserved(w: np.ndarray) -> np.ndarray:
        return np.array([w[0], w[0] * w[1], w[0] * w[2]])

    def exact(w: np.ndarray) -> np.ndarray:
        flux = np.array([c.c1 * w[0], *(c.c2 * w[0] * w[1:])]) * w[1 + axis]
        flux[1 + axis] += c.pressure * w[0]
        return flux

    def sound(u: np.ndarray) -> np.ndarray:
        return np.sqrt(c.c1 * c.pressure - (c.c1 - c.c2) * c.c2 * u**2)

    u, every = np.array([left[1 + axis], right[1 + axis]]), np.linspace(0, 1, 2001)
    fastest, spread = max(c.c1, *(c.c2 * every + sound(every))) * (1 + 1e-6), sound(u).max(axis=0)
    low = np.minimum(np.clip(c.c2 * u.min(axis=0) - spread, -fastest, 0), c.c1 * u[0])
    high = np.maximum(np.clip(c.c2 * u.max(axis=0) + spread, 0, fastest), c.c1 * u[1])
    jump = conserved(right) - conserved(left)
    return (high * exact(left) - low * exact(right) + low * high * jump) / (high - low)


def _equilibrium(w: np.ndarray, c: Coefficients) -> np.ndarray:
    """The mass at each angle: (*cells, angle)."""
    law = np.exp(np.cos(_THETA - np.arctan2(w[2], w[1])[..., None]) / c.pressure)
    return w[0][..., None] * law / law.sum(axis=-1, keepdims=True)


def _half_range(
    cells: list[np.ndarray], left: np.ndarray, right: np.ndarray, axis: int, c: Coefficients
) -> tuple[np.ndarray, np.ndarray]:
    """The kinetic flux's share at the low faces, and that flux at each angle."""

    def strength(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (1 - (a[1:] * b[1:]).sum(axis=0)) * (a[1 + axis] - b[1 + axis])

    shock = np.maximum(strength(cells[0], cells[3]), strength(cells[1], cells[2]))
    spike = np.maximum(cells[1][0], cells[2][0]) / np.maximum(cells[0][0], cells[3][0])
    speed, crossing = np.cos(_THETA - axis * np.pi / 2), 0.0 * _THETA
    for face, cell, sense in ((left.copy(), cells[1], 1), (right.copy(), cells[2], -1)):
        face[1:] += np.clip(spike - 1, 0, 1) * (cell[1:] - face[1:])
        crossing = crossing + speed * (sense * speed > 0) * _equilibrium(face, c)
    return np.clip((shock - 0.2) / 0.15, 0, 1), crossing


def _gci_direction(f: np.ndarray, gci: np.ndarray) -> np.ndarray:
    """The direction θ* at which ∫ ψ(θ − θ*) f dθ = 0, by Newton's method from that of the flux."""
    k = np.arange(len(gci))
    modes = gci * (f @ np.exp(1j * np.outer(_THETA, k)))
    angle = np.angle(modes[..., 1])
    for _ in range(30):
        turned = modes * np.exp(-1j * k * angle[..., None])
        angle += np.clip(turned.imag.sum(axis=-1) / abs(turned.real @ k), -0.5, 0.5)
    return np.array([np.cos(angle), np.sin(angle)])
