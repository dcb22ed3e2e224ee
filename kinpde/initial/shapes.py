"""The initial states that have a name."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.errors import InputError, refuse
from kinpde.initial.start import (
    Distribution,
    Fields,
    Sample,
    normalised,
    random_source,
    unit_vectors,
)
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
from kinpde.models.problem import Problem

_HARMONIC_ANGLES = 256


def fields_of(
    initial: Riemann | Uniform | Wave | Harmonic, problem: Problem, block: tuple[slice, ...]
) -> Fields:
    """The state on all cells, or on a `block` of them."""
    return replace(
        _fields(initial, problem, block or tuple(map(slice, problem.domain.cells))), block=block
    )


def _fields(
    initial: Riemann | Uniform | Wave | Harmonic, problem: Problem, block: tuple[slice, ...]
) -> Fields:
    domain, rng = problem.domain, random_source(problem.seed, 0)
    points = np.broadcast_arrays(*domain.variables(block).values())
    ones = np.ones(points[0].shape if block else ())
    if isinstance(initial, Riemann):
        return _riemann(initial, problem, points)
    if isinstance(initial, Wave):
        rows = zip(points, domain.lower, domain.sides, strict=True)
        phases = [2 * math.pi * (x - low) / side for x, low, side in rows] or [0 * ones]
        density = 1 + initial.density_amplitude * np.prod(np.sin(phases), axis=0)
        angle = initial.angle + initial.angle_amplitude * np.mean(np.cos(phases), axis=0)
        return Fields(np.asarray(initial.density * density), unit_vectors(angle))
    density = np.asarray(initial.density * ones)
    if isinstance(initial, Harmonic):
        if (
            problem.components == 3
            and problem.model.family == "alignment"
            and problem.domain.ndim < 3
        ):
            raise refuse("initial.kind", "harmonic", "is a state on the circle")
        theta = (np.arange(_HARMONIC_ANGLES) + 0.5) * (2 * math.pi / _HARMONIC_ANGLES)
        f = 1 + initial.amplitude * np.cos(initial.mode * theta)
        f *= 1 + initial.perturbation * np.cos(theta - rng.uniform(0, 2 * math.pi))
        f /= 2 * math.pi * f.mean()
        values = np.broadcast_to(initial.density * f, (*(ones.shape or [1]), len(f)))
        heading = ones[..., None] * (f @ unit_vectors(theta)) / f.sum()
        return Fields(density, heading, True, Distribution(values, {"theta": theta}))
    if initial.angle is not None:
        return Fields(density, unit_vectors(initial.angle * ones))
    components, own = max(2, problem.components), range(*block[0].indices(2**62)) if block else [0]
    kept = []  # Every rank draws the same numbers, a few rows at a time, and keeps its own.
    for part in row_blocks(own[-1] + 1, 8 * components * math.prod(domain.cells[1:])):
        drawn = _directions(rng, (part.stop - part.start) * math.prod(domain.cells[1:]), components)
        mine = slice(max(0, own[0] - part.start), None), *block[1:]
        kept.append(drawn.reshape(-1, *domain.cells[1:], components)[mine].copy())
    heading = np.concatenate(kept).reshape(*ones.shape, components)
    return Fields(density, max(initial.perturbation, 1e-100) * heading, True)


def _riemann(initial: Riemann, problem: Problem, points: Any) -> Fields:
    """A cell that the jump cuts holds the mean of the two sides."""
    domain, left, right = problem.domain, initial.left, initial.right
    axis, lifted = domain.axes.index(initial.axis), bool(left.elevation or right.elevation)
    if lifted and problem.components < 3:
        raise InputError("initial: an elevation needs headings with three components")
    share = np.clip((initial.position - points[axis]) / domain.spacing[axis] + 0.5, 0, 1).round(9)
    density = share * left.density + (1 - share) * right.density
    weight = np.divide(share * left.density, density, out=share.copy(), where=density > 0)[
        ..., None
    ]
    first, second = (
        unit_vectors(s.angle, s.elevation or 0.0 if lifted else None) for s in (left, right)
    )
    return Fields(density, normalised(weight * first + (1 - weight) * second))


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
