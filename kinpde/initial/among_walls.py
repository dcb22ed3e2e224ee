"""Initial particles among walls: a density is cut off at them, and data must keep clear."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.initial.start import Fields, Sample, Start, random_source
from kinpde.models.problem import Problem

_MOST_ROUNDS = 2000


def among_walls(
    start: Start, problem: Problem, count: int, draw: Callable[[Start, int, int], Sample]
) -> Sample:
    """So many agents in the open. `draw(start, count, seed)` samples as if there were no walls."""
    domain = problem.domain
    if not domain.walls or isinstance(start, Sample):
        sample = draw(start, count, problem.seed)
        require_clear(sample.position, domain)
        return sample
    mass = None
    if isinstance(start, Fields):
        grid = start.grid or domain
        fraction = grid.cut_cells.fraction_on()
        mass = float((start.density * fraction).sum() * grid.cell_volume)
        start = replace(start, density=start.density * (fraction > 0))
    samples, kept, size = list[Sample](), list[np.ndarray](), max(count, 10_000)
    while sum(map(len, kept)) < count:
        if len(samples) > _MOST_ROUNDS or (len(samples) > 20 and not sum(map(len, kept))):
            raise InputError("initial: nearly all of the agents start inside the walls")
        sample = draw(start, size, problem.seed + 2**40 * len(samples))
        kept.append(np.flatnonzero(domain.arena.contains(sample.position)))
        samples.append(sample.taken(kept[-1]))
    joined = {
        name: np.concatenate([getattr(sample, name) for sample in samples])
        for name, value in vars(samples[0]).items()
        if isinstance(value, np.ndarray)
    }
    whole = Sample(**joined, mass=mass or len(joined["position"]) / (size * len(samples)))
    chosen = random_source(problem.seed, 3).choice(len(whole.position), count, replace=False)
    return whole.taken(chosen)


def require_clear(position: np.ndarray, domain: Domain) -> None:
    """Refuse given particles that are inside a wall."""
    if not domain.walls:
        return
    wraps = [domain.wraps(axis) for axis in range(2)]
    inside = np.where(
        wraps, domain.lower + (position[:, :2] - domain.lower) % domain.sides, position[:, :2]
    )
    if len(rows := np.flatnonzero(~domain.arena.contains(inside))):
        named = ", ".join(map(str, rows[:10])) + f" and {len(rows) - 10} more" * (len(rows) > 10)
        raise InputError(
            f"initial: the particles in rows {named} (counted from 0) are inside a wall; "
            f"the first is at {position[rows[0]]}"
        )
