"""Join each sighting of an agent to its last and its next, and take velocities from them."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, leaf

NONE = -1  # in place of an identity or a row


class Sightings(NamedTuple):
    """Rows in the order of their frames. Row i is at the time `times[moment[i]]`.

    `periods` holds the length of each axis along which positions wrap, and infinity for the others.
    """

    identity: np.ndarray
    position: np.ndarray
    moment: np.ndarray
    times: np.ndarray
    periods: np.ndarray


class Links(NamedTuple):
    """For each row, the rows of the same agent `before` and `after` it, and the `stride` since.

    The one entry of `has_repeats` says whether an agent stands twice at one moment.
    """

    before: np.ndarray
    after: np.ndarray
    stride: np.ndarray
    has_repeats: np.ndarray


def numbered(names: np.ndarray) -> np.ndarray:
    """Identities from 0 in the order of their names. NaN becomes NONE."""
    lowest = names.min()
    if names.max() - lowest < 2 * len(names):  # Whole numbers in a narrow range need no sorting.
        numbers = np.empty(len(names), np.int32)
        if _count_from(lowest, names, numbers):
            is_used = np.zeros(numbers.max() + 1, bool)
            is_used[numbers] = True
            return numbers if is_used.all() else (np.cumsum(is_used, dtype=np.int32) - 1)[numbers]
    known = np.unique(names)
    return np.where(np.isnan(names), NONE, np.searchsorted(known, names)).astype(np.int32)


def linked(sightings: Sightings) -> Links:
    """A row without a position is passed over."""
    count = len(sightings.identity)
    before = np.full(count, NONE, np.int32)
    links = Links(before, before.copy(), np.zeros(count, np.float32), np.zeros(1, bool))
    _link(sightings, links, np.full(sightings.identity.max(initial=0) + 1, NONE, np.int32))
    return links


def velocities(sightings: Sightings, links: Links, rows: slice = slice(None)) -> np.ndarray:
    """Differences along each track: central where a row has both neighbours, and NaN with none."""
    first, last, _ = rows.indices(len(sightings.identity))
    found = np.empty((last - first, sightings.position.shape[1]))
    _differentiate(sightings, links, first, found)
    return found


@leaf
def _count_from(lowest: float, names: np.ndarray, out: np.ndarray) -> bool:
    """Fill in each name's distance from the lowest. False if one is no whole number."""
    for row, name in enumerate(names):
        out[row] = name - lowest
        if out[row] != name - lowest:
            return False
    return True


@inline
def _step(sightings: Sightings, start: int, end: int, axis: int) -> float:
    step = sightings.position[end, axis] - sightings.position[start, axis]
    period = sightings.periods[axis]
    return step - period * np.rint(step / period) if period < math.inf else step


@leaf
def _link(sightings: Sightings, links: Links, latest: np.ndarray) -> None:
    for row, agent in enumerate(sightings.identity):
        is_seen = agent != NONE
        for axis in range(len(sightings.periods)):
            is_seen &= math.isfinite(sightings.position[row, axis])
        if not is_seen:
            continue
        before = latest[agent]
        latest[agent] = row
        if before != NONE:
            links.before[row] = before
            links.after[before] = row
            links.has_repeats[0] |= sightings.moment[before] == sightings.moment[row]
            square = 0.0
            for axis in range(len(sightings.periods)):
                square += _step(sightings, before, row, axis) ** 2
            links.stride[row] = math.sqrt(square)


@leaf
def _differentiate(sightings: Sightings, links: Links, first: int, out: np.ndarray) -> None:
    for row in range(first, first + len(out)):
        before = row if links.before[row] == NONE else links.before[row]
        after = row if links.after[row] == NONE else links.after[row]
        span = sightings.times[sightings.moment[after]] - sightings.times[sightings.moment[before]]
        for axis in range(out.shape[1]):
            way = _step(sightings, before, row, axis) + _step(sightings, row, after, axis)
            out[row - first, axis] = way / span if span > 0 else math.nan
