"""What two agents, or two places, have in common at a distance."""

import math
from collections.abc import Iterator

import numpy as np

from kinpde.post.observables.observable import Observable
from kinpde.post.observables.statistics import derived, mean_and_error
from kinpde.post.observables.window import Window
from kinpde.post.runs import most_agents

_MOST_PAIRS = 2e8  # in one frame, at the default reach
_PROBES = 2**14
_BALLS = (2, math.pi, 4 * math.pi / 3)


def pair_distribution(window: Window) -> Observable:
    """g(r): the pairs at a distance, over those of an ideal gas in the same room."""
    window.rely_on_the_box()
    reach = _default_reach(window)
    counts = np.zeros(1)
    if window.has_agents:
        from kinpde.post.observables.neighbours import pair_sums

        edges = np.linspace(0, reach, window.bins + 1)
        r, ideal, rows = (edges[1:] + edges[:-1]) / 2, _ideal_shares(window, edges), []
        for x, _ in window.agents():
            found = pair_sums(x, x[:, :0], window.periods, reach, window.bins)[0]
            rows.append(found / (ideal * (len(x) * (len(x) - 1) / 2 or np.nan)))
            counts = counts + found
    else:
        rings = _Rings(window, reach)
        r, ideal = rings.r, rings.sums(window.open / window.open.sum())
        rows = [rings.sums(rho / (rho.sum() or np.nan)) / ideal for rho, _ in window.fields()]
    value, error = mean_and_error(np.array(rows))
    if window.has_agents:  # Few frames cannot show less scatter than counting has.
        error = np.fmax(error, value / np.sqrt(np.maximum(counts, 1)))
    return Observable(window.name, r, value, error, {}, ("distance $r$", "$g(r)$"))


def velocity_correlation(window: Window) -> Observable:
    """C(r) = ⟨δv · δv′⟩/⟨δv²⟩ about each frame's mean velocity, and the length of its first zero.

    Cavagna et al., "Scale-free correlations in starling flocks".
    """
    reach, rows, counts = _default_reach(window, pairs_limit=True), [], np.zeros(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if window.has_agents:
            from kinpde.post.observables.neighbours import pair_sums

            r = (np.arange(window.bins) + 0.5) * reach / window.bins
            for x, v in window.agents(inside=False):
                known = np.isfinite(v).all(axis=1)
                mean = v[known].sum(axis=0) / known.sum()
                x, v = x[known], v[known] - mean
                pairs, products = pair_sums(x, v, window.periods, reach, window.bins)
                rows.append(products / pairs / _above_round_off(np.sum(v**2) / len(v), mean))
                counts = counts + pairs
        else:
            rings = _Rings(window, reach)
            r = rings.r
            for rho, flux in window.fields():
                mean = flux.reshape(rho.size, -1).sum(axis=0) / rho.sum()
                parts = np.moveaxis(flux - rho[..., None] * mean, -1, 0)
                variance = np.sum(parts[:, rho > 0] ** 2 / rho[rho > 0]) / rho.sum()
                variance = _above_round_off(variance, mean)
                rows.append(sum(map(rings.sums, parts)) / rings.sums(rho) / variance)
    value, error = mean_and_error(np.array(rows))
    if window.has_agents and len(rows) == 1:
        error = 1 / np.sqrt(np.where(counts, counts, np.nan))
    length = derived(np.array(rows), lambda mean: _first_zero(r, mean))
    return Observable(window.name, r, value, error, {"length": length}, ("distance $r$", "$C(r)$"))


def _above_round_off(variance: float, mean: np.ndarray) -> float:
    """A flock that moves as one has no fluctuations to correlate."""
    return variance if variance > 1e-24 * (mean @ mean) else math.nan


def _first_zero(r: np.ndarray, values: np.ndarray) -> float:
    r, values = r[np.isfinite(values)], values[np.isfinite(values)]
    for n in np.flatnonzero(values <= 0)[:1]:
        return float(np.interp(0, values[[n, n - 1]], r[[n, n - 1]])) if n else 0.0
    return math.nan


def cluster_sizes(window: Window) -> Observable:
    """The mean number of clusters of each size. The link is the model's radius by default."""
    from kinpde.post.observables import neighbours

    def found() -> Iterator[np.ndarray]:
        link = window.result.case["model"].get("radius")
        if not (link or window.has_reach):
            window.rely_on_the_box()
        for x, _ in window.agents(inside=False):
            if len(x):
                link = link or (math.prod(window.domain.sides) / len(x)) ** (1 / x.shape[1])
                sizes = neighbours.cluster_sizes(
                    x, window.periods, window.reach(link, beyond_walls=True)
                )
                yield np.array(np.unique(sizes, return_counts=True))

    frames = list(found())
    sizes = np.unique(np.concatenate([own for own, _ in frames]))
    rows = np.zeros((len(frames), len(sizes)))
    for row, (own, counts) in zip(rows, frames, strict=True):
        row[np.searchsorted(sizes, own)] = counts
    value, error = mean_and_error(rows)
    means = np.array([(s @ n / n.sum(), s[-1] / (s @ n)) for s, n in frames])
    summary = dict(
        zip(("mean_size", "largest_share"), zip(*mean_and_error(means), strict=True), strict=True)
    )
    error = np.where(np.isnan(error), np.sqrt(value), error)
    return Observable(window.name, sizes, value, error, summary, ("size", "clusters"), True)


def _default_reach(window: Window, pairs_limit: bool = False) -> float:
    """Ten spacings of the agents or, for correlations, as far as the pairs can be afforded."""
    if not window.has_agents:
        return window.reach()
    ndim = window.domain.ndim
    count = most_agents(window.result)
    share = 2 * _MOST_PAIRS / count**2 / _BALLS[ndim - 1]
    share = share if pairs_limit else min(share, 10**ndim / count)
    return window.reach((share * math.prod(window.domain.sides)) ** (1 / ndim))


def _ideal_shares(window: Window, edges: np.ndarray) -> np.ndarray:
    """The chance that two independent agents lie in each bin. Sides and walls lower it."""
    domain, ndim = window.domain, window.domain.ndim
    shares = _BALLS[ndim - 1] * np.diff(edges**ndim) / (window.open.sum() * domain.cell_volume)
    if np.isfinite(window.periods).all() and not domain.walls:
        return shares
    from scipy.stats import norm, qmc

    def is_open(x: np.ndarray) -> np.ndarray:
        x = np.where(np.isfinite(window.periods), x % domain.sides, x)
        inside = np.asarray(((x >= 0) & (x <= domain.sides)).all(axis=1))
        return inside & domain.arena.contains(x + domain.lower) if domain.walls else inside

    draws = qmc.Halton(2 * ndim + 1, rng=0).random(_PROBES)
    draws = draws[is_open(draws[:, :ndim] * domain.sides)]
    x, heading = draws[:, :ndim] * domain.sides, norm.ppf(draws[:, ndim:-1])
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    for n, (low, high) in enumerate(zip(edges**ndim, edges[1:] ** ndim, strict=False)):
        r = (low + (high - low) * draws[:, -1:]) ** (1 / ndim)
        shares[n] *= is_open(x + r * heading).mean() or np.nan
    return shares


class _Rings:
    """Σ a(x) a(x + d) over the cells x, and over the offsets d in each ring of distance."""

    def __init__(self, window: Window, reach: float) -> None:
        domain = window.domain
        self._shape = [n * (2 - domain.wraps(axis)) for axis, n in enumerate(domain.cells)]
        lines = [
            np.fft.fftfreq(n, 1 / (n * h)) for n, h in zip(self._shape, domain.spacing, strict=True)
        ]
        distance = np.linalg.norm(np.meshgrid(*lines, indexing="ij"), axis=0)
        self._near = distance < reach
        rings = (distance[self._near] * (window.bins / reach) + 1e-9).astype(int)
        self._rings = np.unique(rings, return_inverse=True)[1]
        self.r = np.bincount(self._rings, distance[self._near]) / np.bincount(self._rings)

    def sums(self, values: np.ndarray) -> np.ndarray:
        axes = range(values.ndim)
        power = np.abs(np.fft.rfftn(values, self._shape, axes)) ** 2
        return np.bincount(self._rings, np.fft.irfftn(power, self._shape, axes)[self._near])
