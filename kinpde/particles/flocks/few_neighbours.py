"""A notice where agents have so few neighbours that chance shifts the mean of their law.

Among n neighbours the density scatters by 1/√n of itself, which biases a law that is not linear
in it. Their summed heading J has |J|² = n + n(n − 1) m² on average, if the true order is m. So
|J| is about 0.9 √n where there is no order at all.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.core.variables import CROWD
from kinpde.errors import NoticeText
from kinpde.particles.flocks.aligning import AligningFlock

_PROBES = 4096  # agents on each rank
# Of the speed, or of the sum of the rates at which a heading changes. Without any order the
# estimate for the flux finds 0.63 of the true bias, so this stands for at most a tenth.
_LARGEST_BIAS = 0.06
_NOWHERE = np.zeros((), bool)  # A trial value that is out of range must not stop the run.


def check_neighbours(state: AligningFlock) -> Iterator[NoticeText]:
    """Judges the crowd that the last step measured. All ranks call this together."""
    count = min(state.count, len(state.crowd.neighbours))
    rows = slice(0, count, 1 + count // _PROBES)
    neighbours = state.crowd.neighbours[rows]
    seen = state.variables(state.planes, rows, state.pace["time"])
    probes = state.ranks.sum(len(neighbours))
    if not probes:
        return

    coefficients = state.law.coefficients

    def mean(key: str, variables: dict[str, Any]) -> float:
        values = state.value(coefficients[key], variables, _NOWHERE)
        values = np.broadcast_to(values, neighbours.shape)
        return float(state.ranks.sum(values.sum())) / probes

    means = {key: mean(key, seen) for key in coefficients}
    turning = means["rate"] + means["sigma"] + state.law.tumble
    typical = state.ranks.sum(neighbours.sum()) / probes
    for key in coefficients:
        names = coefficients[key].names
        scale = (means[key] if key == "speed" else turning) or np.inf
        if "flux" in names:
            bias = abs(means[key] - mean(key, _without_chance_order(seen, neighbours))) / scale
            if bias > _LARGEST_BIAS:
                cause = "headings that agree by chance give a flux where there is none"
                yield _notice(state, key, typical, cause, bias, (2 * bias / _LARGEST_BIAS) ** 2)
        if names & CROWD and state.domain.ndim:
            scattered = [mean(key, _scattered(seen, neighbours, sign)) for sign in (-1, 1)]
            bias = abs(sum(scattered) / 2 - means[key]) / scale
            if bias > _LARGEST_BIAS:
                cause = "their number scatters and the formula is not linear in it"
                yield _notice(state, key, typical, cause, bias, 2 * bias / _LARGEST_BIAS)


def _without_chance_order(seen: dict[str, Any], neighbours: np.ndarray) -> dict[str, Any]:
    """The flux that follows from m² = (|J|² − n)/(n (n − 1))."""
    excess = np.maximum(neighbours * seen["flux"] ** 2 - seen["density"] ** 2, 0.0)
    return seen | {"flux": np.sqrt(excess / np.maximum(neighbours - 1, 1))}


def _scattered(seen: dict[str, Any], neighbours: np.ndarray, sign: int) -> dict[str, Any]:
    """The crowd with one standard deviation more or fewer neighbours, at the same order."""
    factor = 1 + sign / np.sqrt(np.maximum(neighbours, 1))
    return seen | {name: factor * seen[name] for name in CROWD}


def _notice(
    state: AligningFlock, key: str, typical: float, cause: str, bias: float, more: float
) -> NoticeText:
    """`more` is the factor in the number of neighbours that leaves half of the largest bias."""
    whole = "the speed" if key == "speed" else "the agents' turning"
    wider = ", or widen model.radius" if state.domain.ndim else ""
    return NoticeText(
        "few_neighbours",
        f"an agent has only about {typical:.1f} neighbours, so {cause}. That shifts model.{key} "
        f"by at least {bias:.0%} of {whole}; raise solver.particles {np.ceil(more):.0f}-fold or "
        f"more{wider}",
    )
