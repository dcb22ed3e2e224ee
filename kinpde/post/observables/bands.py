"""A band that travels along a periodic axis."""

import math

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.post.observables.observable import Observable
from kinpde.post.observables.statistics import mean_and_error
from kinpde.post.observables.window import Window


def band(window: Window) -> Observable:
    """The density in the frame that moves with its strongest wave, and that wave's speed.

    By the conservation of mass a wave moves at Re(Ĵ/ρ̂). This says how many turns it made between
    two frames, however far apart, and its phases then give the speed.
    """
    domain, origin = window.domain, window.result.origin
    axes = [axis for axis in range(domain.ndim) if domain.wraps(axis) and domain.cells[axis] > 2]
    if not axes:
        raise InputError(f"{origin}: a band needs a periodic axis of three cells or more")
    lines: dict[int, list[np.ndarray]] = {axis: [] for axis in axes}
    power = np.zeros(domain.cells)
    for rho, flux in window.fields():
        power += np.abs(np.fft.fftn(rho - rho.mean())) ** 2
        for axis in axes:
            others = tuple(set(range(domain.ndim)) - {axis})
            lines[axis].append(np.fft.rfft([rho.mean(others), flux[..., axis].mean(others)]))
    powers = {
        a: (np.abs(np.array(lines[a])[:, 0]) ** 2).sum(0) / domain.cells[a] ** 2 for a in axes
    }
    axis = max(axes, key=lambda axis: powers[axis][1:].max())
    mode = 1 + int(powers[axis][1:].argmax())
    if not powers[axis][mode] > 1e-20 * powers[axis][0]:
        raise InputError(f"{origin}: its density is even, so it has no band")
    if power.max() / power.size**2 > 1.5 * powers[axis][mode]:
        window.notice(
            NoticeText(
                "oblique_wave",
                "the strongest wave is oblique, and only the waves along an axis are followed",
            )
        )
    densities, fluxes = np.moveaxis(np.array(lines[axis]), 1, 0)
    k, waits = 2 * math.pi * mode / domain.sides[axis], np.diff(window.result.time[window.frames])
    wave = densities[:, mode]
    speeds = (fluxes[:, mode] / np.where(wave, wave, 1)).real
    expected = k * waits * (speeds[1:] + speeds[:-1]) / 2
    turned = expected - np.angle(wave[1:] * wave[:-1].conj() * np.exp(1j * expected))
    phases = np.cumsum(np.r_[-np.angle(wave[0]), turned]) / mode - math.pi
    moved = densities * np.exp(1j * np.outer(phases, np.arange(densities.shape[1])))
    value, error = mean_and_error(np.fft.irfft(moved, domain.cells[axis]))
    speed = mean_and_error((turned / (k * waits) if len(waits) else speeds)[:, None])
    summary = {"speed": (float(speed[0][0]), float(speed[1][0]))}
    x = np.arange(len(value)) * domain.spacing[axis] - domain.sides[axis] / 2
    labels = f"${domain.axes[axis]}$ from the band's centre", "density $ρ$"
    return Observable("band", x, value, error, summary, labels)
