"""Smooth periodic solutions of the alignment equations on a line, to about nine digits.

They share no method with the solvers: Fourier collocation in x and in the angle, and unsplit
classical Runge–Kutta with a step that resolves every rate.

    ∂t f + ∂x(v cos θ f) = [−∂θ((ν sin p(θ̄ − θ) + spin) f) + σ ∂θ² f + tumble (ρ/2π − f)]/ε
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from kinpde.coefficients import Coefficients, vicsek

LENGTH = 10.0
Rate = Callable[[np.ndarray], np.ndarray]


def wave(count: int = 48) -> tuple[np.ndarray, np.ndarray]:
    """The density and angle of `periodic_wave` on a line, at so many nodes."""
    phase = 2 * np.pi * np.arange(count) / count
    return 1 + 0.3 * np.sin(phase), 0.8 + 0.4 * np.cos(phase)


def cell_averages(values: np.ndarray, cells: int) -> np.ndarray:
    """Exact averages over equal cells of the trigonometric interpolant of values at nodes."""
    modes = np.fft.rfft(values)[:-1] / len(values)
    k = np.arange(len(modes))
    modes *= np.sinc(k / cells) * np.where(k, 2, 1)
    return (np.exp(2j * np.pi * np.outer((np.arange(cells) + 0.5) / cells, k)) @ modes).real


def multiplier(count: int, symbol: Rate, length: float = LENGTH) -> np.ndarray:
    """The matrix that multiplies the wave of number k by symbol(k)."""
    factors = symbol(2 * np.pi * np.fft.fftfreq(count, length / count))
    return np.fft.ifft(factors[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0).real


def runge_kutta(rate: Rate, u: np.ndarray, end: float, largest_step: float) -> np.ndarray:
    """u at `end`."""
    steps = int(np.ceil(end / largest_step))
    dt = end / steps
    for _ in range(steps):
        a = rate(u)
        b = rate(u + dt / 2 * a)
        c = rate(u + dt / 2 * b)
        u = u + dt / 6 * (a + 2 * b + 2 * c + rate(u + dt * c))
    return u


def kinetic(
    end: float, sigma: float, epsilon: float, neighbourhood: Rate = np.ones_like
) -> np.ndarray:
    """The density of `wave` at `end`. `neighbourhood` is the transform of the flux's kernel."""
    return kinetic_moments(end, sigma, epsilon, neighbourhood)[0]


def kinetic_moments(
    end: float, sigma: float, epsilon: float, neighbourhood: Rate = np.ones_like, angles: int = 32
) -> np.ndarray:
    """The same with both components of the flux: (3, node)."""
    density, angle = wave()
    theta = 2 * np.pi * (np.arange(angles) + 0.5) / angles
    f = np.exp(np.cos(theta - angle[:, None]) / sigma)
    f *= (density / (2 * np.pi * f.mean(axis=1)))[:, None]
    dx, average = multiplier(len(f), lambda k: 1j * k), multiplier(len(f), neighbourhood)
    dtheta = multiplier(angles, lambda k: 1j * k, 2 * np.pi).T
    diffusion = multiplier(angles, lambda k: -sigma * k**2, 2 * np.pi)
    heading = np.exp(1j * theta)

    def rate(f: np.ndarray) -> np.ndarray:
        flux = (average @ f @ heading)[:, None]
        turning = (flux / abs(flux) * heading.conj()).imag
        return (f @ diffusion - (turning * f) @ dtheta) / epsilon - dx @ (heading.real * f)

    stiffness = (sigma * angles**2 / 4 + angles / 2) / epsilon + 4 * len(f) / LENGTH
    f = runge_kutta(rate, f, end, min(2.2 / stiffness, 0.004))
    return 2 * np.pi / angles * np.array([theta**0, heading.real, heading.imag]) @ f.T


def macroscopic(end: float, c: Coefficients) -> np.ndarray:
    """The density of `wave` at `end`, before any shock."""
    start = np.array(wave())
    dx = multiplier(start.shape[1], lambda k: 1j * k)

    def rate(u: np.ndarray) -> np.ndarray:
        density, cos, sin = u[0], np.cos(u[1]), np.sin(u[1])
        turning = c.pressure * sin * (dx @ density) / density - c.c2 * cos * (dx @ u[1])
        return np.array([-c.c1 * dx @ (density * cos), turning])

    return runge_kutta(rate, start, end, 0.004)[0]


@cache
def vicsek_wave(epsilon: float) -> np.ndarray:
    """The density at t = 2 and σ = 0.2. Below ε = 0.02 it is interpolated in ε, to about 1e-8."""
    if epsilon >= 0.02:
        return kinetic(2.0, 0.2, epsilon)
    if epsilon == 0:
        return macroscopic(2.0, vicsek(0.2))
    nodes = np.array([0.0, 0.02, 0.04, 0.06])
    weights = np.linalg.solve(np.vander(nodes).T, np.vander([epsilon], 4)[0])
    return weights @ [vicsek_wave(node) for node in nodes]


def under_law(
    end: float,
    epsilon: float,
    rate: Callable[..., Any] = lambda *_: 1.0,
    sigma: Callable[..., Any] = lambda *_: 0.2,
    speed: Callable[..., Any] = lambda *_: 1.0,
    force: Callable[..., Any] = lambda *_: 0.0,
    fold: int = 1,
    spin: float = 0.0,
    tumble: float = 0.0,
    neighbourhood: Rate = np.ones_like,
) -> np.ndarray:
    """The density of `wave` at `end`, from headings of concentration 2.

    The functions take (density, flux, x, t). The `force` is along x.
    """
    (density, angle), angles = wave(144), 32
    theta, x = (
        2 * np.pi * (np.arange(angles) + 0.5) / angles,
        np.arange(144)[:, None] * LENGTH / 144,
    )
    f = np.exp(2 * np.cos(fold * (theta - angle[:, None])))
    f *= (density / (2 * np.pi * f.mean(axis=1)))[:, None]
    dx, average = multiplier(len(f), lambda k: 1j * k), multiplier(len(f), neighbourhood)
    dtheta = multiplier(angles, lambda k: 1j * k, 2 * np.pi).T
    diffusion, heading = multiplier(angles, lambda k: -(k**2), 2 * np.pi), np.exp(1j * fold * theta)

    def change(u: np.ndarray) -> np.ndarray:
        f, felt = u[:-1], 2 * np.pi / angles * average @ u[:-1]  # The last row is the time.
        flux = (felt @ heading)[:, None]
        crowd = felt.sum(axis=1, keepdims=True), abs(flux), x, u[-1, 0]
        turning = rate(*crowd) * (flux / abs(flux) * heading.conj()).imag + spin
        turning = turning - epsilon * force(*crowd) * np.sin(theta)
        q = sigma(*crowd) * (f @ diffusion) - (turning * f) @ dtheta
        q += tumble * (f.mean(axis=1, keepdims=True) - f)
        return np.vstack([q / epsilon - dx @ (speed(*crowd) * np.cos(theta) * f), 0 * theta + 1])

    step = min(epsilon / 60, 0.004)
    return 2 * np.pi * runge_kutta(change, np.vstack([f, 0 * theta]), end, step)[:-1].mean(axis=1)
