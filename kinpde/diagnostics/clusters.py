"""How many groups a swarm has split into."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph

_SMALLEST_CLUSTER = 0.02  # share of the agents


def count_clusters(position: np.ndarray, cell: float) -> int:
    """Groups of touching occupied cells that hold at least 2% of the agents.

    Cells with under a thousandth of the agents do not count as occupied, so that stragglers do not
    join two flocks in a large sample and part them in a small one.
    """
    cells, counts = np.unique(np.floor(position / cell), axis=0, return_counts=True)
    occupied = counts >= 1e-3 * len(position)
    cells, counts = cells[occupied], counts[occupied]
    if not len(cells):
        return 0
    links = spatial.KDTree(cells).query_pairs(1.5, p=np.inf, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(links)), links.T), shape=(len(cells),) * 2)
    sizes = np.bincount(csgraph.connected_components(graph, directed=False)[1], counts)
    return int((sizes >= _SMALLEST_CLUSTER * len(position)).sum())
