"""Order parameters that tell a swarm's patterns apart."""

import math

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.domain.box import Domain, nearest_images
from kinpde.models.swarm import Swarm


def _blocks(position: np.ndarray) -> list[slice]:
    return row_blocks(len(position), position[0].nbytes)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def count_outside(position: np.ndarray, domain: Domain) -> int:
    """How many particles are not on the output grid."""
    parts = (position[block] for block in _blocks(position))
    return sum(int(((x < domain.lower) | (x > domain.upper)).any(axis=1).sum()) for x in parts)


def _centre(x: np.ndarray, lower: float, period: float) -> float:
    """On a periodic axis, the mean of the images that are nearest to the circular mean."""
    if period == math.inf:
        return float(x.mean())
    blocks, turn = row_blocks(len(x), 16), 2 * math.pi / period
    middle = np.angle(sum(np.exp(1j * turn * x[block]).sum() for block in blocks)) / turn
    total = sum(nearest_images(x[block] - middle, period).sum() for block in blocks)
    return float(lower + (middle + total / len(x) - lower) % period)


def order_parameters(
    position: np.ndarray, velocity: np.ndarray, model: Swarm, domain: Domain
) -> dict[str, float]:
    """Means over agents. With r measured from the centre of mass:

    polarisation |Σv|/Σ|v|, angular momentum Σ(r × v)_z/Σ|r||v|, and its absolute form
    Σ|r × v|/Σ|r||v|, which a double mill keeps while the signed one cancels.
    """
    count, dimensions = position.shape
    centre = np.array(list(map(_centre, position.T, domain.lower, domain.periods)))
    drift = np.array([axis.mean() for axis in velocity.T])
    places = {"roost_distance": [model.roost.centre]} if model.roost else {}
    if model.leaders and model.leaders.sources:
        places["source_distance"] = model.leaders.sources
    sums: dict[str, float] = {}
    for block in _blocks(position):
        r, v = nearest_images(position[block] - centre, domain.periods), velocity[block]
        speed, radius = _lengths(v), _lengths(r)
        terms = {"speed": speed, "velocity_variance": (v - drift) ** 2, "spread": radius**2}
        if dimensions > 1:
            widths = (0, 0), (0, 3 - dimensions)
            moment = np.cross(np.pad(r, widths), np.pad(v, widths))
            terms |= {
                "angular_momentum": moment[:, 2],
                "absolute_angular_momentum": _lengths(moment),
                "largest_momentum": radius * speed,
            }
        for name, points in places.items():
            terms[name] = np.min([_lengths(position[block] - point) for point in points], axis=0)
        for name, term in terms.items():
            sums[name] = sums.get(name, 0.0) + float(term.sum()) / count
    if dimensions > 1:
        largest = sums.pop("largest_momentum") or 1.0
        sums["angular_momentum"] /= largest
        sums["absolute_angular_momentum"] /= largest
    return {
        **sums,
        "spread": math.sqrt(sums["spread"]),
        "polarisation": math.hypot(*drift) / (sums["speed"] or 1.0),
        **{f"centre_{axis}": value for axis, value in zip("xyz", centre, strict=False)},
        **{f"mean_velocity_{axis}": value for axis, value in zip("xyz", drift, strict=False)},
    }


def nematic_order(headings: np.ndarray, masses: np.ndarray) -> float:
    """|⟨e^(2iθ)⟩|, or its counterpart on the sphere, for unit headings (heading, component)."""
    return tensor_order((headings.T * masses) @ headings)


def tensor_order(tensor: np.ndarray) -> float:
    """The same from Σ mass ω⊗ω: how far its largest eigenvalue lies above the isotropic one."""
    n = len(tensor)
    if not 0 < (mass := np.trace(tensor)) < np.inf:
        return 0.0
    return max(0.0, (n * np.linalg.eigvalsh(tensor / mass)[-1] - 1) / (n - 1))
