"""The initial states that have a name."""

import math

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.domain.box import Domain
from kinpde.initial.start import Distribution, Fields, Sample, random_source, unit_vectors
from kinpde.models.initial import (
    Cloud,
    Cuboid,
    Gaussian,
    Harmonic,
    Mixture,
    Riemann,
    Shell,
    Swirl,
    Uniform,
    Wave,
)

_HARMONIC_ANGLES = 256


def fields_of(initial: Riemann | Uniform | Wave | Harmonic, domain: Domain, seed: int) -> Fields:
    """Evaluate a formula on the grid."""
    ones, rng = np.ones(domain.cells), random_source(seed, 0)
    if isinstance(initial, Riemann):
        return _riemann(initial, domain)
    if isinstance(initial, Wave):
        rows = zip(domain.points(), domain.lower, domain.sides, strict=True)
        phases = [2 * math.pi * (x - low) / side for x, low, side in rows] or [0 * ones]
        density = 1 + initial.density_amplitude * np.prod(np.sin(phases), axis=0)
        angle = initial.angle + initial.angle_amplitude * np.mean(np.cos(phases), axis=0)
        return Fields(np.asarray(initial.density * density), unit_vectors(angle))
    density = np.asarray(initial.density * ones)
    if isinstance(initial, Harmonic):
        theta = (np.arange(_HARMONIC_ANGLES) + 0.5) * (2 * math.pi / _HARMONIC_ANGLES)
        f = 1 + initial.amplitude * np.cos(initial.mode * theta)
        f *= 1 + initial.perturbation * np.cos(theta - rng.uniform(0, 2 * math.pi))
        f /= 2 * math.pi * f.mean()
        values = np.broadcast_to(initial.density * f, (*(domain.cells or [1]), len(f)))
        heading = ones[..., None] * (f @ unit_vectors(theta)) / f.sum()
        return Fields(density, heading, True, Distribution(values, {"theta": theta}))
    if initial.angle is not None:
        return Fields(density, unit_vectors(initial.angle * ones))
    heading = _directions(rng, ones.size, max(2, domain.ndim)).reshape(*domain.cells, -1)
    return Fields(density, max(initial.perturbation, 1e-100) * heading, True)


def _riemann(initial: Riemann, domain: Domain) -> Fields:
    """A cell that the jump cuts holds the mean of the two sides."""
    axis, left, right = domain.axes.index(initial.axis), initial.left, initial.right
    share = (initial.position - domain.points()[axis]) / domain.spacing[axis] + 0.5
    share = np.clip(share, 0, 1).round(9)
    density = share * left.density + (1 - share) * right.density
    weight = np.divide(share * left.density, density, out=share.copy(), where=density > 0)[
        ..., None
    ]
    x, y = (weight * unit_vectors(left.angle) + (1 - weight) * unit_vectors(right.angle)).T
    return Fields(density, unit_vectors(np.arctan2(y, x).T))


def _directions(rng: np.random.Generator, count: int, dimensions: int) -> np.ndarray:
    normals = rng.standard_normal((count, dimensions))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def sample_mixture(mixture: Mixture, dimensions: int, count: int, seed: int) -> Sample:
    """Draw each group's exact share of the agents, a block at a time to spare memory."""
    rng, weights = random_source(seed, 1), np.cumsum([0] + [g.weight for g in mixture.groups])
    ends = np.rint(count * weights / weights[-1]).astype(int)
    position, velocity = np.empty((count, dimensions)), np.empty((count, dimensions))
    for group, first, last in zip(mixture.groups, ends, ends[1:], strict=False):
        for rows in row_blocks(last - first, 8 * dimensions):
            x, v = position[first:last][rows], velocity[first:last][rows]
            x[...] = _draw(group.position, rng, len(x))
            if isinstance(group.velocity, Swirl):
                cloud = group.position
                centre = (
                    np.add(cloud.lower, cloud.upper) / 2
                    if isinstance(cloud, Cuboid)
                    else cloud.mean
                )
                angle = np.arctan2(x[:, 1] - centre[1], x[:, 0] - centre[0]) + math.pi / 2
                v[:, :2], v[:, 2:] = group.velocity.speed * unit_vectors(angle), 0.0
            else:
                v[...] = _draw(group.velocity, rng, len(x))
    labels = [group.label for group in mixture.groups]
    return Sample(
        position, velocity, label=np.repeat(labels, np.diff(ends)) if any(labels) else None
    )


def _draw(cloud: Cloud, rng: np.random.Generator, count: int) -> np.ndarray:
    if isinstance(cloud, Cuboid):
        return cloud.lower + np.subtract(cloud.upper, cloud.lower) * rng.random(
            (count, len(cloud.lower))
        )
    dimensions = len(cloud.mean)
    if isinstance(cloud, Gaussian):
        return cloud.mean + rng.standard_normal((count, dimensions)) * cloud.spread
    if isinstance(cloud, Shell):
        distance = rng.normal(cloud.radius, cloud.spread, (count, 1))
        return cloud.mean + distance * _directions(rng, count, dimensions)
    # Points of the tube's cross-section are kept in proportion to their distance from the axis.
    section = np.empty((0, dimensions - 1))
    while len(section) < count:
        trial = rng.uniform(-1, 1, (count, dimensions - 1))
        height = rng.random(count) * (cloud.radius + cloud.tube)
        kept = ((trial**2).sum(axis=1) <= 1) & (height < cloud.radius + cloud.tube * trial[:, 0])
        section = np.r_[section, cloud.tube * trial[kept]][:count]
    ring = (cloud.radius + section[:, :1]) * unit_vectors(rng.uniform(0, 2 * math.pi, count))
    return cloud.mean + np.c_[ring, section[:, 1:]]
