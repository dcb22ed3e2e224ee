"""The kernels of a law's step: half of the turning, the flight, and the other half.

The first half is noise and tumbling, alignment, and spin. The second has them in reverse order.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.functions import cos_sin, exp, turn
from kinpde.compute.jit import inline, leaf
from kinpde.compute.lanes import WIDTH, Lanes, fma, load, maximum, splat, sqrt, store, where
from kinpde.compute.streams import normal_lanes, substream, uniform_lanes
from kinpde.particles.box import Box
from kinpde.particles.flocks.plain_step import Vector, steered, vector_at, wander
from kinpde.particles.flocks.state import move


class LawValues(NamedTuple):
    """The law's values, one for each column of the planes."""

    rate: np.ndarray
    sigma: np.ndarray
    speed: np.ndarray


class Step(NamedTuple):
    """The numbers of one step, and which of its three stages a call takes."""

    flight: float  # the distance flown at unit speed
    h: float  # Δt/ε
    tumbles: float  # the chance of one in half a step
    spin: float  # the angle of half a step
    fold: int
    aligns: bool
    key: int
    first_half: bool = False
    flies: bool = False
    second_half: bool = False


@inline
def _decay(values: LawValues, i: int, step: Step) -> Lanes:
    """By this factor half a step shrinks tan(p(θ − θ̄)/2)."""
    return exp(maximum(-12.0, -0.5 * step.fold * step.h * load(values.rate, i)))


@inline
def _scatter(x: Lanes, y: Lanes, angle: Lanes, draw: Lanes, chance: float) -> tuple[Lanes, Lanes]:
    """Turn by an angle, or with some chance to anywhere."""
    cos, sin = cos_sin(where(draw < chance, draw * (2 * math.pi / (chance + 1e-300)), angle))
    return turn(x, y, cos, sin)


@inline
def _unit(x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """The direction of a vector, or zero where it has none."""
    square = fma(x, x, y * y)
    scale = where(square < 1e-24, 0.0, 1.0 / sqrt(square))
    return scale * x, scale * y


@inline
def _aligned(
    x: Lanes, y: Lanes, mean: tuple[Lanes, Lanes], decay: Lanes, fold: int
) -> tuple[Lanes, Lanes]:
    """tan(p(θ − θ̄)/2) shrinks by `decay`; `mean` is e^(ipθ̄)."""
    a, b = mean
    gone = 1.0 - decay
    if fold == 1:
        pull = gone * fma(gone, fma(x, a, y * b), 1.0 + decay)
        x = fma(pull, a, 2.0 * decay * x)
        y = fma(pull, b, 2.0 * decay * y)
    else:
        a, b = turn(a, b, x, -y)  # the heading mirrored in the axis
        x = fma(gone, a, (1.0 + decay) * x)
        y = fma(gone, b, (1.0 + decay) * y)
    scale = 1.0 / sqrt(fma(x, x, y * y))
    return scale * x, scale * y


@leaf
def follow_on_circle(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    values: LawValues,
    box: Box,
    step: Step,
) -> None:
    """Take the chosen stages for some groups of lanes, with headings in the plane."""
    spin_cos = splat(math.cos(step.spin))
    spin_sin = splat(math.sin(step.spin))
    mean_cos = splat(math.cos(step.fold * step.spin))
    mean_sin = splat(math.sin(step.fold * step.spin))
    turns = step.first_half or step.second_half
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        spread = splat(0.0)
        decay = splat(1.0)
        normals = (spread, spread)
        mean = (spread, spread)
        draws = (decay, decay)
        if turns:
            spread = sqrt(step.h * load(values.sigma, i))
            normals = normal_lanes(step.key, planes[-1], i)
        if turns and step.tumbles:
            draws = uniform_lanes(substream(step.key, -1), planes[-1], i)
        if turns and step.aligns:
            decay = _decay(values, i, step)
            mean = _unit(load(sums, (0, i)), load(sums, (1, i)))
        x = load(planes, (2, i))
        y = load(planes, (3, i))
        if step.first_half:
            x, y = _scatter(x, y, spread * normals[0], draws[0], step.tumbles)
            if step.aligns:
                x, y = _aligned(x, y, mean, decay, step.fold)
            x, y = turn(x, y, spin_cos, spin_sin)
        if step.flies:
            length = step.flight * load(values.speed, i)
            move(planes, i, box, 0, length * x, x)
            move(planes, i, box, 1, length * y, y)
            x = load(planes, (2, i))
            y = load(planes, (3, i))
        if step.second_half:
            if step.aligns:
                # The neighbours have spun as well.
                mean = turn(mean[0], mean[1], mean_cos, mean_sin)
                x, y = _aligned(x, y, mean, decay, step.fold)
            x, y = _scatter(x, y, fma(spread, normals[1], step.spin), draws[1], step.tumbles)
        scale = fma(-0.5, fma(x, x, y * y), 1.5)  # One Newton step stops round-off from piling up.
        store(planes, (2, i), scale * x)
        store(planes, (3, i), scale * y)


@inline
def _scatter_on_sphere(
    heading: Vector, spread: Lanes, chance: float, key: int, identities: np.ndarray, i: int
) -> Vector:
    p, q = normal_lanes(key, identities, i)
    x, y, z = wander(heading, p, q, spread)
    if chance:
        draw, turns = uniform_lanes(substream(key, -1), identities, i)
        height = fma(2 / chance, draw, -1.0)
        cos, sin = cos_sin(2 * math.pi * turns)
        level = sqrt(maximum(0.0, 1.0 - height * height))
        tumbled = draw < chance
        return (
            where(tumbled, level * cos, x),
            where(tumbled, level * sin, y),
            where(tumbled, height, z),
        )
    return x, y, z


@leaf
def follow_on_sphere(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    values: LawValues,
    box: Box,
    step: Step,
) -> None:
    """The same with headings on the sphere, which have no spin."""
    turns = step.first_half or step.second_half
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        spread = splat(0.0)
        decay = splat(1.0)
        if turns:
            # The Gaussian step whose mean cosine is exp(−σ h), as a series in what is lost
            lost = 1.0 - exp(-step.h * load(values.sigma, i))
            spread = sqrt(maximum(0.0, lost * fma(lost, fma(lost, 7 / 45, 1 / 3), 1.0)))
        if turns and step.aligns:
            decay = _decay(values, i, step)
        flux = vector_at(sums, 0, 3, i)
        heading = vector_at(planes, 3, 3, i)
        if step.first_half:
            heading = _scatter_on_sphere(heading, spread, step.tumbles, step.key, planes[-1], i)
            if step.aligns:
                heading = steered(heading, flux, decay)
        if step.flies:
            length = step.flight * load(values.speed, i)
            for axis in range(3):
                move(planes, i, box, axis, length * heading[axis], heading[axis])
            heading = vector_at(planes, 3, 3, i)
        if step.second_half:
            if step.aligns:
                heading = steered(heading, flux, decay)
            key = substream(step.key, -2)
            heading = _scatter_on_sphere(heading, spread, step.tumbles, key, planes[-1], i)
        for axis in range(3):
            store(planes, (3 + axis, i), heading[axis])
