"""Nanbu's step where the only force is Cucker–Smale alignment: v ← v + ε H(|x′ − x|)(v′ − v).

It gives the same bits as the general step. A large swarm mostly waits for memory, and a processor
drops prefetches that come in bursts, so here every short loop asks for a few of the coming rows.
"""

from typing import NamedTuple

import numpy as np

from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, fma, load, load_rows, prefetch, splat, store
from kinpde.particles.swarms.pairs import begin_rate, fetch, finish_rate, nearest_image
from kinpde.particles.swarms.partners import draw_others
from kinpde.particles.swarms.terms import Terms

_RUN, _BATCH, _AHEAD = 2048, 64, 128  # agents: drawn at once, computed at once, fetched early
_RATE, _GAP = 0, 1  # rows of the work space


class _Run(NamedTuple):
    own: np.ndarray  # the agents' rows
    out: np.ndarray
    rows: np.ndarray  # 0, 1, 2…, then zeros to fill the last group of lanes
    phase: np.ndarray
    partners: np.ndarray


@kernel
def align(
    start: int,
    stop: int,
    phase: np.ndarray,
    out: np.ndarray,
    terms: Terms,
    epsilon: float,
    key: int,
) -> None:
    """Write agents start…stop of `phase` to `out`, each after it has met a uniform partner."""
    partners, rows = np.empty(_RUN + _AHEAD, np.uint32), np.arange(_RUN).astype(np.uint32)
    work = scratch(4, _BATCH // WIDTH).reshape(4, _BATCH)
    for first in range(start, stop, _RUN):
        own = phase[first : min(first + _RUN, stop)]
        rows[len(own) :] = 0
        draw_others(key, first, len(phase), partners)
        run = _Run(own, out[first:], rows, phase, partners)
        # Constant arguments give each variant a loop of its own.
        if terms.dimensions == 1:
            _align_run(run, work, terms, epsilon, 1)
        elif terms.dimensions == 2:
            _align_run(run, work, terms, epsilon, 2)
        else:
            _align_run(run, work, terms, epsilon, 3)


@inline
def _align_run(run: _Run, work: np.ndarray, terms: Terms, epsilon: float, dimensions: int) -> None:
    own, out, rows, phase, partners = run
    for first in range(0, len(own), _BATCH):
        count = min(_BATCH, len(own) - first)
        for slot in range(0, count, WIDTH):
            n, square = first + slot, splat(0.0)
            _fetch_partners(run, n, 0, 2)
            for axis in range(dimensions):
                x, v = axis, dimensions + axis
                offset = load_rows(phase, partners, n, x) - load_rows(own, rows, n, x)
                offset = nearest_image(offset, terms.periods[axis])
                square = fma(offset, offset, square)
                gap = load_rows(phase, partners, n, v) - load_rows(own, rows, n, v)
                store(work, (_GAP + axis, slot), gap)
            store(work, (_RATE, slot), square)
        for slot in range(0, count, WIDTH):
            _fetch_partners(run, first + slot, 2, 5)
            _fetch_group(own, first + slot + _AHEAD, dimensions)
            store(work, (_RATE, slot), begin_rate(load(work, (_RATE, slot)), terms.cucker_smale))
        for slot in range(0, count, WIDTH):
            _fetch_partners(run, first + slot, 5, WIDTH)
            _fetch_group(out, first + slot + _BATCH, dimensions)
            store(work, (_RATE, slot), finish_rate(load(work, (_RATE, slot)), terms.cucker_smale))
        for slot in range(np.uint32(count)):
            row = np.uint32(first + slot)
            for axis in range(dimensions):
                change = epsilon * (work[_RATE, slot] * work[_GAP + axis, slot])
                x, v = own[row, axis], own[row, dimensions + axis] + change
                out[row, axis], out[row, dimensions + axis] = x, v


@inline
def _fetch_partners(run: _Run, n: int, first_lane: int, last_lane: int) -> None:
    for lane in range(first_lane, last_lane):
        fetch(run.phase, run.partners[np.uint32(n + _AHEAD + lane)])


@inline
def _fetch_group(rows: np.ndarray, first: int, dimensions: int) -> None:
    for line in range(2 * dimensions):
        prefetch(rows, (first, WIDTH * line))
