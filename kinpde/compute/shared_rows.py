"""Rows of a table that a few ranks each hold, and add to."""

import numpy as np

from kinpde.compute.ranks import Ranks

_TAG = 20_000


class SharedRows:
    """`names` tells this rank's rows from those of others. All ranks build it together."""

    def __init__(self, ranks: Ranks, names: np.ndarray) -> None:
        common = (np.flatnonzero(np.isin(names, theirs)) for theirs in ranks.gather(names))
        self._ranks = ranks
        self._routes = [(n, rows) for n, rows in enumerate(common) if n != ranks.rank and len(rows)]

    def add_up(self, values: np.ndarray) -> None:
        """Replace each row by its sum over the ranks that hold it. No other rank is waited for."""
        under_way = []
        for rank, rows in self._routes:
            outgoing = values[rows]
            incoming = np.empty_like(outgoing)
            requests = self._ranks.begin_swap(outgoing, rank, incoming, rank, (_TAG, _TAG))
            under_way.append((rows, incoming, outgoing, requests))
        for rows, incoming, _, requests in under_way:
            for request in requests:
                request.Wait()
            values[rows] += incoming
