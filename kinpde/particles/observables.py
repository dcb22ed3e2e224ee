"""Order parameters that tell a swarm's patterns apart, and its distance from exact solutions."""

import math

import numpy as np
from scipy import integrate, sparse, spatial
from scipy.sparse import csgraph

from kinpde.compute.ranks import row_blocks
from kinpde.models.domain import Domain
from kinpde.models.swarm import Swarm

_SMALLEST_CLUSTER = 0.02  # share of the agents


def _blocks(position: np.ndarray) -> list[slice]:
    return row_blocks(len(position), position[0].nbytes)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def count_outside(position: np.ndarray, domain: Domain) -> int:
    """How many particles are not on the output grid."""
    parts = (position[block] for block in _blocks(position))
    return sum(int(((x < domain.lower) | (x > domain.upper)).any(axis=1).sum()) for x in parts)


def order_parameters(position: np.ndarray, velocity: np.ndarray, model: Swarm) -> dict[str, float]:
    """Means over agents. With r measured from the centre of mass:

    polarisation |Σv|/Σ|v|, angular momentum Σ(r × v)_z/Σ|r||v|, and its absolute form
    Σ|r × v|/Σ|r||v|, which a double mill keeps while the signed one cancels.
    """
    count, dimensions = position.shape
    centre, drift = (np.array([axis.mean() for axis in a.T]) for a in (position, velocity))
    places = {"roost_distance": [model.roost.centre]} if model.roost else {}
    if model.leaders and model.leaders.sources:
        places["source_distance"] = model.leaders.sources
    sums: dict[str, float] = {}
    for block in _blocks(position):
        r, v = position[block] - centre, velocity[block]
        speed, radius = _lengths(v), _lengths(r)
        terms = {"speed": speed, "velocity_variance": (v - drift) ** 2, "spread": radius**2}
        if dimensions > 1:
            widths = (0, 0), (0, 3 - dimensions)
            moment = np.cross(np.pad(r, widths), np.pad(v, widths))
            terms |= {
                "angular_momentum": moment[:, 2],
                "absolute_angular_momentum": _lengths(moment),
                "largest_momentum": radius * speed,
            }
        for name, points in places.items():
            terms[name] = np.min([_lengths(position[block] - point) for point in points], axis=0)
        for name, term in terms.items():
            sums[name] = sums.get(name, 0.0) + float(term.sum()) / count
    if dimensions > 1:
        largest = sums.pop("largest_momentum") or 1.0
        sums["angular_momentum"] /= largest
        sums["absolute_angular_momentum"] /= largest
    return {
        **sums,
        "spread": math.sqrt(sums["spread"]),
        "polarisation": math.hypot(*drift) / (sums["speed"] or 1.0),
        **{f"centre_{axis}": value for axis, value in zip("xyz", centre, strict=False)},
        **{f"mean_velocity_{axis}": value for axis, value in zip("xyz", drift, strict=False)},
    }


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


def has_exact_solution(model: Swarm, domain: Domain) -> bool:
    """Whether `distance_from_exact` applies."""
    fixed_partners = model.frozen or not model.topological_mass
    on_a_line = domain.boundary in (["unbounded"], ["periodic"])
    return on_a_line and model.is_plain_alignment and fixed_partners


def distance_from_exact(
    model: Swarm, position: np.ndarray, initial: np.ndarray, velocity: np.ndarray, time: float
) -> float:
    """The Wasserstein-2 distance of the velocities from the exact ones, over the latter's spread.

    The exact velocities solve dv_i/dt = rate (v̄_i − v_i) from the same sample. v̄_i is the mean
    over all agents (Albi and Pareschi, §5.1) or the nearest ones (Albi and Ferrarese, (4.12)).
    """
    exact, time = initial[:, 0], model.pair_rate * time
    if not model.topological_mass:
        exact = exact.mean() + math.exp(-time) * (exact - exact.mean())
    elif time:
        order = np.argsort(position[:, 0], kind="stable")
        x, size = position[order, 0], len(order)
        members = max(1, round(model.topological_mass * size))
        count = min(members, size - 1)
        # On a line, an agent and its nearest neighbours are consecutive.
        first = np.searchsorted((x[: size - count - 1] + x[count + 1 :]) / 2, x)

        def acceleration(_: float, v: np.ndarray) -> np.ndarray:
            running = np.r_[0.0, np.cumsum(v)]
            return (running[first + count + 1] - running[first] - (count + 1) * v) / members

        solution = integrate.solve_ivp(acceleration, (0, time), exact[order], rtol=1e-7, atol=1e-10)
        exact = solution.y[:, -1]
    error = np.sort(velocity[:, 0]) - np.sort(exact)
    return float(np.sqrt(np.mean(error**2)) / (exact.std() or 1.0))
