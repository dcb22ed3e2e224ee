"""The ghost cells that other ranks hold."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.compute.blocks import Blocks

GHOSTS = 2


class Halo:
    """Each face, edge and corner goes straight to its neighbour, so all travel at once.

    The box's own sides are filled first, and their ghosts travel with the cells beside them.
    """

    def __init__(self, blocks: Blocks, wraps: list[bool]) -> None:
        self._ranks, self._routes = blocks.ranks, []
        counts = [part.stop - part.start for part in blocks.own]
        # Per axis, whether there is another rank below and above
        self.shared = [
            [blocks.split[axis] > 1 and (wraps[axis] or not end) for end in blocks.at_end(axis)]
            for axis in range(len(counts))
        ]
        steps = [[-1] * low + [0] + [1] * high for low, high in self.shared]
        for offset in filter(any, itertools.product(*steps)):
            sent, filled = [slice(None)], [slice(None)]
            for step, count, (low, high) in zip(offset, counts, self.shared, strict=True):
                along = slice(GHOSTS * low, count + GHOSTS * (2 - high))
                first = count if step > 0 else GHOSTS
                sent.append(slice(first, first + GHOSTS) if step else along)
                filled.append(
                    slice(first + step * GHOSTS, first + (step + 1) * GHOSTS) if step else along
                )
            tag = 1 + sum(3**axis * (step + 1) for axis, step in enumerate(offset))
            tags = tag, 3 ** len(offset) + 1 - tag
            self._routes.append((tuple(sent), tuple(filled), blocks.rank_at(offset), tags))

    def begin(self, values: np.ndarray) -> list[Any]:
        """Send the rim of values (component, *cells with ghosts)."""
        under_way = []
        for sent, filled, rank, tags in self._routes:
            outgoing = np.ascontiguousarray(values[sent])
            incoming = np.empty_like(outgoing)
            requests = self._ranks.begin_swap(outgoing, rank, incoming, rank, tags)
            under_way.append((values[filled], incoming, outgoing, requests))
        return under_way

    @staticmethod
    def finish(under_way: list[Any]) -> None:
        """Wait for what `begin` began, and write the ghosts."""
        for ghosts, incoming, _, requests in under_way:
            for request in requests:
                request.Wait()
            ghosts[...] = incoming

    def in_parts(self, values: np.ndarray) -> Iterator[slice]:
        """Yield ranges of components whose ghosts have come, while the rest are on their way."""
        cut = -(-len(values) // 8) if self._routes else len(values)
        parts = [
            part for part in (slice(0, cut), slice(cut, len(values))) if part.start < part.stop
        ]
        for part, under_way in [(part, self.begin(values[part])) for part in parts]:
            self.finish(under_way)
            yield part
