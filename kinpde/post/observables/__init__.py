"""The standard measurements of a swarm, each with its error."""

from collections.abc import Callable

from kinpde.errors import refuse, suggest
from kinpde.post.observables import bands, fluctuations, motion, pairs
from kinpde.post.observables.observable import Observable
from kinpde.post.observables.window import Window
from kinpde.post.runs import Source, opened

MEASURES: dict[str, Callable[[Window], Observable]] = {
    "msd": motion.msd,
    "velocity_autocorrelation": motion.velocity_autocorrelation,
    "velocity_correlation": pairs.velocity_correlation,
    "pair_distribution": pairs.pair_distribution,
    "cluster_sizes": pairs.cluster_sizes,
    "structure_factor": fluctuations.structure_factor,
    "number_fluctuations": fluctuations.number_fluctuations,
    "band": bands.band,
}


def observe(
    source: Source,
    name: str,
    *,
    start: float = 0.0,
    reach: float | None = None,
    bins: int = 50,
    fields: bool = False,
) -> Observable:
    """Measure one observable over the frames from the time `start` on.

    `reach` is the largest distance between two agents, or the one that links a cluster, and `bins`
    divides it. With `fields`, a particle run is measured by its binned density and flux.
    """
    if name not in MEASURES:
        raise refuse("observable", name, f"unknown. {suggest(name, MEASURES)}")
    return MEASURES[name](Window(opened(source), name, start, reach, bins, fields))
