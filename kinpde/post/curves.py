"""Panels in which each run is one curve. A function gives a run's (x, y) at a frame."""

import math

import numpy as np

from kinpde.models.alignment import Alignment
from kinpde.models.base import models
from kinpde.post.runs import domain_of, has_frame
from kinpde.store.reader import Result

Curve = tuple[np.ndarray, np.ndarray] | None


def density(result: Result, frame: int) -> Curve:
    """Along x, averaged over any other axes."""
    values = result.read("density", frame)
    return result["x"], values.reshape(len(values), -1).mean(axis=1)


def angle(result: Result, frame: int) -> Curve:
    """The flux's direction along x, on the branch about its mean; none in vacuum."""
    flux = result.read("flux", frame)
    flux = flux.reshape(len(flux), -1, flux.shape[-1]).mean(axis=1)
    if flux.shape[1] < 2:
        return None
    z = flux[:, 0] + 1j * flux[:, 1]
    middle = np.angle(z.sum()) + 1e-6  # Round-off must not toss a reversed flux between ±π.
    values = np.where(z != 0, middle + np.angle(z * np.exp(-1j * middle)), np.nan)
    wraps = 1 + np.flatnonzero(np.abs(np.diff(values)) > 1.5 * math.pi)
    return np.insert(result["x"], wraps, np.nan), np.insert(values, wraps, np.nan)


def elevation(result: Result, frame: int) -> Curve:
    """The angle of the flux above the xy plane, along x."""
    flux = result.read("flux", frame)
    flux = flux.reshape(len(flux), -1, flux.shape[-1]).mean(axis=1)
    if flux.shape[1] < 3:
        return None
    return result["x"], np.arctan2(flux[:, 2], np.hypot(flux[:, 0], flux[:, 1]))


def _on_the_sphere(result: Result, frame: int, flux: np.ndarray) -> Curve:
    """f per solid angle, over the angle from the mean direction."""
    mean = flux / (np.linalg.norm(flux) or 1)
    if _stores_f(result, frame, "node"):
        rows = [(n,) for n in range(result.shapes["f"][1])] if "y" in result else [()]
        f = np.sum(
            [result.read("f", frame, *row).reshape(-1, len(result["node"])).sum(0) for row in rows],
            0,
        )
        angles = np.arccos(np.clip(result["nodes"] @ mean, -1, 1))
        return np.sort(angles), (f * _mass(result, frame) / (f @ result["weights"]))[
            np.argsort(angles)
        ]
    if has_frame(result, "velocity", frame):
        velocity = result.read("velocity", frame)
        cos = velocity @ mean / np.linalg.norm(velocity, axis=1)
        edges = np.linspace(0, math.pi, 31)
        counts = np.histogram(np.arccos(np.clip(cos[np.isfinite(cos)], -1, 1)), edges)[0]
        areas = -2 * math.pi * np.diff(np.cos(edges))
        return (edges[1:] + edges[:-1]) / 2, _mass(result, frame) * counts / (counts.sum() * areas)
    return None


def nematic(result: Result, frame: int) -> Curve:
    """|∫ e^(2iθ) f dθ|/ρ along x, after averaging over any other axes."""
    doubled, mass = result.read("nematic", frame), density(result, frame)
    assert mass
    size = np.hypot(*doubled.reshape(len(doubled), -1, 2).mean(axis=1).T)
    return mass[0], np.divide(size, mass[1], out=np.full(len(size), np.nan), where=mass[1] > 0)


def _histogram(values: np.ndarray, mass: float, limits: tuple[float, float] | None = None) -> Curve:
    values = values[np.isfinite(values)]
    bins = int(np.clip(2 * len(values) ** (1 / 3), 10, 80))
    shares, edges = np.histogram(values, bins, limits, density=True)
    return (edges[1:] + edges[:-1]) / 2, mass * shares


def _marginal(result: Result, frame: int, axis: str) -> Curve:
    """f over one velocity axis, scaled to the mass. Large grids are read a row at a time."""
    axes = result.axes["f"][1:]
    rows = [(n,) for n in range(result.shapes["f"][1])] if "y" in axes else [()]
    kept, nodes = axes.index(axis) - len(rows[0]), result[axis]
    parts = (np.moveaxis(result.read("f", frame, *row), kept, 0) for row in rows)
    sums = np.sum([part.reshape(len(nodes), -1).sum(axis=1) for part in parts], axis=0)
    return nodes, sums * _mass(result, frame) / (sums.sum() * (nodes[1] - nodes[0]))


def _mass(result: Result, frame: int) -> float:
    return float(result.read("diagnostics/mass", frame))


def _stores_f(result: Result, frame: int, axis: str) -> bool:
    return axis in result.axes.get("f", ()) and has_frame(result, "f", frame)


def distribution(result: Result, frame: int) -> Curve:
    """The distribution of headings about the mean direction."""
    flux = result.read("flux", frame)
    if flux.shape[-1] == 3:
        return _on_the_sphere(result, frame, flux.reshape(-1, 3).sum(axis=0))
    mean = np.angle(flux.reshape(-1, flux.shape[-1]).sum(axis=0)[:2] @ [1, 1j][: flux.shape[-1]])
    if _stores_f(result, frame, "theta") and (curve := _marginal(result, frame, "theta")):
        theta = (curve[0] - mean + math.pi) % (2 * math.pi) - math.pi
        return np.sort(theta), curve[1][np.argsort(theta)]
    if flux.shape[-1] > 1 and has_frame(result, "velocity", frame):
        headings = result.read("velocity", frame)[:, :2] @ [1, 1j] * np.exp(-1j * mean)
        return _histogram(np.angle(headings), _mass(result, frame), (-math.pi, math.pi))
    return None


def curvature(result: Result, frame: int) -> Curve:
    """The distribution of κ."""
    if _stores_f(result, frame, "kappa"):
        return _marginal(result, frame, "kappa")
    if has_frame(result, "curvature", frame):
        return _histogram(result.read("curvature", frame), _mass(result, frame))
    return None


def velocity_distribution(result: Result, frame: int) -> Curve:
    """The distribution of the first velocity component."""
    if _stores_f(result, frame, "v") and (curve := _marginal(result, frame, "v")):
        occupied = np.flatnonzero(curve[1] > 1e-5 * curve[1].max())
        return curve[0][occupied[0] : occupied[-1] + 1], curve[1][occupied[0] : occupied[-1] + 1]
    if has_frame(result, "velocity", frame):
        return _histogram(result.read("velocity", frame)[:, 0], 1.0)
    return None


def square_profile(result: Result, frame: int) -> Curve:
    """φ(ℓ), the mean density on the square of half-side ℓ: Gamba, Haack and Motsch, (4.4)."""
    domain, values = domain_of(result), result.read("density", frame)
    offsets = np.indices(values.shape).T - (np.array(values.shape) - 1) / 2
    distance = np.abs(offsets * domain.spacing).max(axis=-1).T.ravel()
    ring = np.unique(np.floor(distance / max(domain.spacing) + 0.25), return_inverse=True)[1]
    counts = np.bincount(ring)
    return np.bincount(ring, distance) / counts, np.bincount(ring, values.ravel()) / counts


def trajectory(result: Result, frame: int) -> Curve:
    """The path of the centre of mass in the xy plane."""
    series = result.diagnostics
    return series["centre_x"][: frame + 1], series["centre_y"][: frame + 1]


def c2(result: Result, frame: int) -> Curve:
    """c2 of curvature control against α."""
    return result["alpha"], result.read("c2", frame)


def von_mises(result: Result, frame: int) -> Curve:
    """The equilibrium that `distribution` tends to."""
    if not ((model := _alignment_model(result)) and model.has_von_mises_equilibrium):
        return None
    theta = np.linspace(-math.pi, math.pi, 400, endpoint=False)
    law = np.exp((np.cos(theta) - 1) / model.temperature)
    if result.shapes["flux"][-1] == 3:
        area = -2 * math.pi * model.temperature * math.expm1(-2 / model.temperature)
        return theta[200:], law[200:] * _mass(result, frame) / area
    return theta, law * _mass(result, frame) / (2 * math.pi * law.mean())


def gaussian(result: Result, frame: int) -> Curve:
    """The equilibrium that `curvature` tends to."""
    model = _alignment_model(result)
    assert model and model.curvature
    spread, x = model.curvature.spread, np.linspace(-5, 5, 400)
    return spread * x, _mass(result, frame) * np.exp(-(x**2) / 2) / (
        spread * math.sqrt(2 * math.pi)
    )


def c2_vicsek(result: Result, frame: int) -> Curve:
    """The Vicsek model's c2 at the same α²/λ²."""
    return result["alpha"], result.read("c2_vicsek", frame)


def _alignment_model(result: Result) -> Alignment | None:
    table = result.case["model"]
    kind = models()[table["name"]]
    return kind(**table) if issubclass(kind, Alignment) else None
