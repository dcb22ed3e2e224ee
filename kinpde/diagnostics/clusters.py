"""How many groups a swarm has split into."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph

from kinpde.domain.box import Domain

_SMALLEST_CLUSTER = 0.02  # share of the agents


def count_clusters(position: np.ndarray, domain: Domain) -> int:
    """Groups of touching occupied cells that hold at least 2% of the agents.

    Cells with under a thousandth of the agents do not count as occupied, so that stragglers do not
    join two flocks in a large sample and part them in a small one.
    """
    cell, wraps = max(domain.spacing), np.isfinite(domain.periods)
    around = np.maximum(1, np.rint(np.array(domain.sides) / cell))  # cells along each side
    index = np.floor(position / np.where(wraps, domain.sides / around, cell))
    index[:, wraps] %= around[wraps]
    cells, counts = np.unique(index, axis=0, return_counts=True)
    occupied = counts >= 1e-3 * len(position)
    cells, counts = cells[occupied], counts[occupied]
    if not len(cells):
        return 0
    tree = spatial.KDTree(cells, boxsize=around * wraps)
    links = tree.query_pairs(1.5, p=np.inf, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(links)), links.T), shape=(len(cells),) * 2)
    sizes = np.bincount(csgraph.connected_components(graph, directed=False)[1], counts)
    return int((sizes >= _SMALLEST_CLUSTER * len(position)).sum())
