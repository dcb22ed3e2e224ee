"""How uneven the density is, by wavelength and by the size of a box."""

import math

import numpy as np

from kinpde.domain.regrid import regrid
from kinpde.errors import InputError
from kinpde.post.observables.observable import Observable
from kinpde.post.observables.statistics import derived, mean_and_error
from kinpde.post.observables.window import Window
from kinpde.post.runs import most_agents

_MOST_WAVES = (256, 32, 12)  # along the longest side, by the number of axes
_BLOCK = 4096


def structure_factor(window: Window) -> Observable:
    """S(k) = |Σ exp(−i k·x)|²/N over rings of the box's waves. A field's mass stands for N."""
    window.rely_on_the_box()
    domain = window.domain
    highest = _MOST_WAVES[domain.ndim - 1] * 2 * math.pi / max(domain.sides)
    if not window.has_agents or domain.walls:
        highest = min(highest, math.pi / max(domain.spacing))
    counts = [int(highest * side / (2 * math.pi) + 1e-9) for side in domain.sides]
    waves = [
        2 * math.pi * np.arange(-n, n + 1) / side
        for n, side in zip(counts, domain.sides, strict=True)
    ]
    k = np.linalg.norm(np.meshgrid(*waves, indexing="ij"), axis=0)
    used = (k > 0) & (k <= highest * (1 + 1e-9))
    rings = np.unique(np.rint(k[used] * max(domain.sides) / (2 * math.pi)), return_inverse=True)[1]

    def of_field(values: np.ndarray) -> np.ndarray:
        for centres, along, h in zip(domain.centres().values(), waves, domain.spacing, strict=True):
            # Agents feel waves shorter than a cell, over which the room is even.
            shape = np.sinc(along * h / (2 * math.pi)) if window.has_agents else 1
            values = np.tensordot(values, shape * np.exp(-1j * np.outer(centres, along)), (0, 0))
        return values * domain.cell_volume

    zero, room, rows = tuple(counts), of_field(window.open), []
    frames = window.agents() if window.has_agents else window.fields()
    for first, _ in frames:
        modes = _of_points(first, waves) if window.has_agents else of_field(first)
        number = modes[zero].real or np.nan
        power = np.abs(modes - number * room / room[zero].real)[used] ** 2 / number
        rows.append(np.bincount(rings, power) / np.bincount(rings))
    value, error = mean_and_error(np.array(rows))
    if window.has_agents:  # Each pair of opposite waves gives one exponential draw.
        error = np.fmax(error, value / np.sqrt(np.bincount(rings) / 2 * len(rows)))
    x = np.bincount(rings, k[used]) / np.bincount(rings)
    return Observable(window.name, x, value, error, {}, ("wavenumber $k$", "$S(k)$"), True)


def _of_points(x: np.ndarray, waves: list[np.ndarray]) -> np.ndarray:
    modes = np.zeros([len(along) for along in waves], complex)
    for first in range(0, len(x), _BLOCK):
        part = x[first : first + _BLOCK]
        *others, last = (np.exp(-1j * np.outer(c, k)) for c, k in zip(part.T, waves, strict=True))
        product = np.ones((len(part), 1))
        for factor in others:
            product = (product[:, :, None] * factor[:, None]).reshape(len(part), -1)
        modes += (product.T @ last).reshape(modes.shape)
    return modes


def number_fluctuations(window: Window) -> Observable:
    """Δn against ⟨n⟩ in boxes that tile the domain, and the exponent of Δn ∝ ⟨n⟩^α.

    The variance is the unbiased one, so an ideal gas has α = 1/2 up to the largest box.
    """
    window.rely_on_the_box()
    domain, ndim = window.domain, window.domain.ndim
    finest = min(domain.cells)
    if window.has_agents:
        finest = int((most_agents(window.result) / 4) ** (1 / ndim))
    tilings = []
    for parts in np.unique(np.geomspace(2, max(finest, 2), 12).round().astype(int))[::-1]:
        edges = [np.linspace(faces[0], faces[-1], parts + 1) for faces in domain.edges()]
        if (whole := regrid(window.open, domain.edges(), edges) > 1 - 1e-9).sum() >= 4:
            tilings.append((edges, whole))
    if len(tilings) < 2:
        raise InputError(f"{window.result.origin}: has too few agents or cells for {window.name}")
    rows = []
    for first, _ in window.agents() if window.has_agents else window.fields():
        counts = [
            np.histogramdd(first, edges)[0][whole]
            if window.has_agents
            else regrid(first, domain.edges(), edges)[whole] * math.prod(domain.sides) / whole.size
            for edges, whole in tilings
        ]
        rows.append([*(n.mean() for n in counts), *(n.var(ddof=1) for n in counts)])
    boxes = np.array([whole.sum() for _, whole in tilings])

    def exponent(means: np.ndarray) -> float:
        if not (means > 0).all():
            return math.nan
        number, variance = np.log(means).reshape(2, -1)
        return float(np.polyfit(number, variance, 1, w=boxes**0.25)[0] / 2)

    (mean, variance), (_, error) = (part.reshape(2, -1) for part in mean_and_error(np.array(rows)))
    if window.has_agents:
        error = np.fmax(error, variance * np.sqrt(2 / ((boxes - 1) * len(rows))))
    spread, summary = np.sqrt(variance), {"exponent": derived(np.array(rows), exponent)}
    error = error / np.where(spread, 2 * spread, 1)
    return Observable(window.name, mean, spread, error, summary, ("$⟨n⟩$", "$Δn$"), True)
