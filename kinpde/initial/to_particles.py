"""Initial data for the particle solvers."""

import math
from functools import partial

import numpy as np

from kinpde.compute.ranks import SERIAL, Ranks, row_blocks
from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.initial.among_walls import among_walls
from kinpde.initial.shapes import sample_mixture
from kinpde.initial.start import (
    Distribution,
    Fields,
    Sample,
    Share,
    Start,
    random_source,
    unit_vectors,
    with_components,
)
from kinpde.initial.to_grid import as_fields, placed
from kinpde.initial.two_sided import two_sided
from kinpde.models.alignment import Alignment
from kinpde.models.initial import Mixture
from kinpde.models.problem import Problem
from kinpde.particles.box import Box
from kinpde.particles.flocks.state import as_planes

_RESERVOIR_SIZE = 2**16
_WIDEST_GAP = 20  # mean spacings; an even sample leaves it with a chance of e⁻²⁰
_COLD = 1e-16  # the temperature of models that have no equilibrium law


def flock_sample(
    start: Start, problem: Problem, box: Box, count: int, ranks: Ranks = SERIAL
) -> tuple[np.ndarray, float]:
    """The planes of this rank's share of a flock, and the whole flock's mass."""
    rng, domain = random_source(problem.seed, 1), problem.domain
    if isinstance(start, Fields) and not domain.walls:
        share = Share(count, ranks.share(count))
        sample = _sample_fields(start, start.density, problem, share, len(box.sides), rng)
        return _planes(sample, problem, box, rng, share), sample.mass

    def draw(start: Start, count: int, seed: int) -> Sample:
        if isinstance(start, Mixture):
            return sample_mixture(start, domain.ndim, count, seed)
        if isinstance(start, Fields):
            return _sample_fields(start, start.density, problem, Share(count), len(box.sides), rng)
        return start

    sample = among_walls(start, problem, count, draw)
    planes = _planes(sample, problem, box, rng, Share(len(sample.position)))
    return planes[:, ranks.share(planes.shape[1])], sample.mass


def reservoirs(
    start: Start, problem: Problem, box: Box
) -> dict[tuple[int, int], tuple[np.ndarray, float]]:
    """For `OpenEnds`: a sample of the cells at each open side, and their mass per depth."""
    rng, domain = random_source(problem.seed, 2), problem.domain
    if not any(side.rule == "extend" for _, _, side in domain.each_side()):
        return {}
    assert isinstance(problem.model, Alignment)
    found = {}
    share = Share(_RESERVOIR_SIZE)
    fields = as_fields(start, domain, problem.model.law.fold)
    domain = fields.grid or domain
    for axis, high, boundary in domain.each_side():
        if boundary.rule == "extend":
            side = int(high)
            layer = np.zeros(domain.cells)
            np.moveaxis(layer, axis, 0)[-side] = fields.density.take(-side, axis)
            weights = layer if layer.any() else layer + 1
            sample = _sample_fields(fields, weights, problem, share, len(box.sides), rng)
            mass = layer.sum() * domain.cell_volume / domain.spacing[axis]
            planes = _planes(sample, problem, box, rng, share)
            cells = (sample.position - domain.lower) // domain.spacing
            planes[-1] = layer[tuple(np.clip(cells, 0, np.array(domain.cells) - 1).astype(int).T)]
            found[axis, side] = planes, mass
    return found


def swarm_sample(start: Start, problem: Problem, count: int) -> Sample:
    """A swarm's agents. Fields without f give every agent its cell's mean velocity."""
    return among_walls(start, problem, count, partial(_swarm_sample, problem))


def _swarm_sample(problem: Problem, start: Start, count: int, seed: int) -> Sample:
    domain, rng = problem.domain, random_source(seed, 1)
    if isinstance(start, Mixture):
        return sample_mixture(start, domain.ndim, count, seed)
    if isinstance(start, Sample):
        position = start.position[:, : domain.ndim].copy()
        return Sample(
            position, with_components(start.velocity, domain.ndim), start.mass, start.label
        )
    domain = start.grid or domain
    cells, position, mass = _sample_cells(start.density, domain, Share(count), rng)
    if start.f and "v" in start.f.axes:
        velocity = _sample_velocity_axes(start.f, cells, domain, rng)
    elif (start.measured and problem.initial.kind != "file") or start.kappa is not None:
        return _sample_fields(start, start.density, problem, Share(count), domain.ndim, rng)
    else:
        velocity = start.heading.reshape(start.density.size, -1)[cells]
    return Sample(position, with_components(velocity, domain.ndim), mass)


def _planes(
    sample: Sample, problem: Problem, box: Box, rng: np.random.Generator, share: Share
) -> np.ndarray:
    dimensions, ndim = len(box.sides), problem.domain.ndim
    position = with_components(placed(sample.position, problem.domain), dimensions)
    for axis in range(ndim, dimensions):  # across the strip
        x, side = position[:, axis], box.sides[axis]
        if axis >= sample.position.shape[1] or not _fills(x / side):
            x[:] = side * share.of(lambda rows: rng.random(rows.stop - rows.start))
    direction = with_components(sample.velocity, dimensions)
    speed = np.linalg.norm(direction, axis=1, keepdims=True)
    if not speed.all():
        raise InputError(
            f"initial: particle {int(speed.argmin())} is at rest, so it has no direction"
        )
    direction /= speed
    columns = {}
    if control := getattr(problem.model, "curvature", None):
        curvature = sample.curvature
        if curvature is None:
            curvature = share.of(lambda rows: rng.normal(0, control.spread, rows.stop - rows.start))
        columns["curvature"] = curvature
    planes = as_planes(position, direction, columns)
    planes[-1] += share.rows.start
    return planes


def _fills(shares: np.ndarray) -> bool:
    """Whether places across a strip reach from side to side. Otherwise they would crowd."""
    margin = _WIDEST_GAP / len(shares)
    return bool(0 <= shares.min() <= margin and 1 - margin <= shares.max() <= 1)


def _sample_cells(
    density: np.ndarray, domain: Domain, share: Share, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Every particle's flat cell index, the positions of the share, and the total mass."""
    if not (total := density.sum()):
        raise InputError("initial: the density is zero everywhere, so there are no particles")
    # Counting per cell and shuffling is much quicker than searching for each particle's cell.
    numbers = np.arange(density.size, dtype=np.min_scalar_type(density.size))
    cells = np.repeat(numbers, rng.multinomial(share.count, density.ravel() / total))
    rng.shuffle(cells)
    position = share.of(lambda rows: rng.random((rows.stop - rows.start, domain.ndim)))
    indices = np.unravel_index(cells[share.rows], domain.cells) if domain.ndim else ()
    for axis, index in enumerate(indices):
        position[:, axis] = domain.lower[axis] + (index + position[:, axis]) * domain.spacing[axis]
    return cells, position, float(total * domain.cell_volume)


def _sample_fields(
    fields: Fields,
    density: np.ndarray,
    problem: Problem,
    share: Share,
    dimensions: int,
    rng: np.random.Generator,
) -> Sample:
    """Unit velocities from f, or else from the von Mises–Fisher law of each cell."""
    domain = fields.grid or problem.domain
    cells, position, mass = _sample_cells(density, domain, share, rng)
    if fields.f and "theta" in fields.f.axes and (dimensions == 2 or domain.ndim == 3):
        angle, *curvature = _sample_velocity_axes(fields.f, cells, domain, rng)[share.rows].T
        direction = with_components(unit_vectors(angle), dimensions)
        return Sample(position, direction, mass, curvature=curvature[0] if curvature else None)
    temperature = getattr(problem.model, "temperature", _COLD)
    concentration = fields.concentration(temperature, dimensions == 3).ravel()
    heading = with_components(fields.heading, max(2, dimensions)).reshape(density.size, -1)
    law = None
    if fields.nematic is not None and dimensions == 2:
        law = two_sided(heading, fields.nematic.reshape(-1, 2))

    def directions(rows: slice) -> np.ndarray:
        own = cells[rows]
        found = headings_about(heading[own], concentration[own], fields.fold, rng)[:, :dimensions]
        if not law:
            return found
        both = headings_about(law.axis[own], law.kappa[own], 2, rng)
        both[rng.uniform(-1, 1, len(own)) > (both * law.lean[own]).sum(axis=1)] *= -1
        return np.where(law.fits[own, None], both, found)

    return Sample(position, share.of(directions, dimensions), mass)


def headings_about(
    mean: np.ndarray, kappa: np.ndarray, fold: int, rng: np.random.Generator
) -> np.ndarray:
    """Unit vectors from the law exp(κ cos fold(θ − θ̄)), about means (particle, component)."""
    if mean.shape[1] == 3:
        return _on_sphere(mean, np.maximum(kappa, 1e-100), rng)
    angle = rng.vonmises(fold * np.arctan2(mean[:, 1], mean[:, 0]), kappa)
    return unit_vectors(
        angle if fold == 1 else angle / 2 + math.pi * rng.integers(2, size=len(angle))
    )


def _on_sphere(mean: np.ndarray, kappa: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    mean = mean + np.array([1e-150, 0, 0])
    mean /= np.linalg.norm(mean, axis=1, keepdims=True)
    cos = np.maximum(-1, 1 + np.log1p(rng.random(len(kappa)) * np.expm1(-2 * kappa)) / kappa)
    across = np.cross(mean, rng.standard_normal(mean.shape))
    across *= (np.sqrt(1 - cos**2) / np.linalg.norm(across, axis=1))[:, None]
    return cos[:, None] * mean + across


def _sample_velocity_axes(
    f: Distribution, cells: np.ndarray, domain: Domain, rng: np.random.Generator
) -> np.ndarray:
    """For particles in these cells, points (particle, velocity axis) drawn from f there."""
    shape, per_row = [len(axis) for axis in f.axes.values()], math.prod(domain.cells[1:])
    nodes, size = np.empty(len(cells), np.int64), math.prod(shape)
    order = np.argsort(cells := cells.astype(np.int64), kind="stable")
    ordered = cells[order]
    for rows in row_blocks((domain.cells or [1])[0], 8 * size * per_row):
        here = order[slice(*np.searchsorted(ordered, [rows.start * per_row, rows.stop * per_row]))]
        running = np.maximum(np.reshape(f.values[rows], (-1, size)), 1e-300).cumsum(axis=1)
        # Adding each cell's number to its cumulative shares lets one search serve all cells.
        running = running / running[:, -1:] + np.arange(len(running))[:, None]
        local = cells[here] - rows.start * per_row
        found = np.searchsorted(running.ravel(), local + rng.random(len(here)), side="right")
        nodes[here] = np.minimum(found - local * size, size - 1)
    indices = zip(f.axes.values(), np.unravel_index(nodes, shape), strict=True)
    jittered = [a[i] + (a[1] - a[0]) * (rng.random(len(i)) - 0.5) for a, i in indices]
    return np.stack(jittered, axis=1)
