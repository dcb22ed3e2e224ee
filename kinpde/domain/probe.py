"""Searches of a formula by its bounds, for the pulses and stripes that samples would miss."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from kinpde.core.coefficient import Coefficient
from kinpde.core.intervals import Interval
from kinpde.domain.box import Domain

# Takes ranges of one variable, (range, 1), and gives bounds on some boxes of space, (range, box).
Bounds = Callable[[Interval], Interval]

_TILES = 256
_FIRST_PIECES = 8
_MOST_ROUNDS = 48  # of bisection, after which round-off hides the rest
_MOST_SPLITS = 32  # in one round
_MOST_TELLING = 6
_NEGLIGIBLE = 0.05  # of a formula's largest value


def tiles(domain: Domain, names: Collection[str], count: int = _TILES) -> dict[str, Interval]:
    """About so many boxes that cover the domain. Only the axes in `names` are cut."""
    used = [name for name in domain.axes if name in names]
    pieces = round(count ** (1 / len(used))) if used else 1
    shape = [pieces if name in used else 1 for name in domain.axes]
    indices = np.indices(shape).reshape(domain.ndim, math.prod(shape))
    boxes = {}
    for axis, name in enumerate(domain.axes):
        edges = np.linspace(domain.lower[axis], domain.upper[axis], shape[axis] + 1)
        boxes[name] = Interval(edges[indices[axis]], edges[indices[axis] + 1])
    return boxes


def window_of(time: float) -> tuple[float, float]:
    """The span between two powers of 2 that holds a time; the first is from 0 to 1.

    Formulas are searched one such span at a time, so a run's end does not affect its steps.
    """
    if time < 1:
        return 0.0, 1.0
    start = 2.0 ** math.floor(math.log2(time))
    return start, 2 * start


def bisected(
    bounds: Bounds,
    start: float,
    end: float,
    excess: Callable[[np.ndarray, Interval, Interval], np.ndarray],
) -> tuple[np.ndarray, Interval]:
    """Cut a range until no piece has a positive `excess`. Returns the cuts and the bounds there.

    `excess` gets the cuts, the bounds on the pieces between them, and the bounds at the cuts.
    """
    cuts = np.linspace(start, end, _FIRST_PIECES + 1)
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        at_cuts = bounds(Interval(cuts[:, None], cuts[:, None]))
        on_pieces = bounds(Interval(cuts[:-1, None], cuts[1:, None]))
        with np.errstate(all="ignore"):
            excesses = np.nan_to_num(excess(cuts, on_pieces, at_cuts))
        worst = np.argsort(-excesses, kind="stable")[:_MOST_SPLITS]
        worst = worst[excesses[worst] > 0]
        if not (len(worst) and rounds_left):
            break
        cuts = np.union1d(cuts, (cuts[worst] + cuts[worst + 1]) / 2)
    return cuts, at_cuts


def _hidden_peaks(cuts: np.ndarray, on_pieces: Interval, at_cuts: Interval) -> np.ndarray:
    """How far a formula may go within each piece beyond its values at both ends."""
    above = on_pieces.high - np.maximum(at_cuts.high[:-1], at_cuts.high[1:])
    below = np.minimum(at_cuts.low[:-1], at_cuts.low[1:]) - on_pieces.low
    hidden = np.fmax.reduce(np.fmax(above, below), axis=1)
    return hidden - _NEGLIGIBLE * np.abs(_profiles(at_cuts)).max()


def _profiles(bounds: Interval) -> np.ndarray:
    """Both bounds in one row, with zeros where they are not finite."""
    return np.nan_to_num(np.hstack([bounds.low, bounds.high]), posinf=0, neginf=0)


def _telling_values(bounds: Bounds, start: float, end: float) -> list[float]:
    """A few values of one variable, at which a formula has its most different profiles in space."""
    cuts, at_cuts = bisected(bounds, start, end, _hidden_peaks)
    profiles = _profiles(at_cuts)
    chosen = [0]
    distance = np.full(len(cuts), np.inf)
    while len(chosen) < _MOST_TELLING:
        distance = np.minimum(distance, np.abs(profiles - profiles[chosen[-1]]).max(axis=1))
        if not distance.max() > _NEGLIGIBLE * np.abs(profiles).max():
            break
        chosen.append(int(distance.argmax()))
    return sorted(cuts[chosen].tolist())


def situations(
    value: Coefficient, domain: Domain, window: tuple[float, float], peak: float, along: str = ""
) -> list[dict[str, Any]]:
    """Times in a window and crowds up to a `peak` density that show all of a value's landscapes.

    With `along`, they are those of its derivative along that axis.
    """
    names = value.names
    ranges = {"t": window, "density": (1e-3 * peak, peak), "flux": (0.0, peak)}
    variables = tiles(domain, names) | {name: Interval(*ends) for name, ends in ranges.items()}
    choices = {"t": [window[0]], "density": [peak], "flux": [peak / 2]}
    for name in sorted(names & ranges.keys()):
        if value.bounds(variables, along) is None:
            choices[name] = np.linspace(*ranges[name], _MOST_TELLING).tolist()
        else:
            bounds = partial(_bounds_in, value, variables, along, name)
            choices[name] = _telling_values(bounds, *ranges[name])
    found = []
    for time, density, flux in itertools.product(*choices.values()):
        if flux <= density or not {"density", "flux"} <= names:
            found.append(dict(zip(choices, np.array([time, density, flux]), strict=True)))
    return found


def _bounds_in(
    value: Coefficient, variables: Mapping[str, Interval], along: str, name: str, ranges: Interval
) -> Interval:
    variables = {**variables, name: ranges}
    shape = np.broadcast_shapes(*(interval.low.shape for interval in variables.values()))
    found = value.bounds(variables, along)
    return (Interval(np.nan, np.nan) if found is None else found).broadcast_to(shape)


def rises_above(
    bounds: Callable[[dict[str, Interval]], Interval],
    boxes: dict[str, Interval],
    ceilings: np.ndarray,
) -> bool:
    """Whether a formula exceeds a box's ceiling somewhere in that box.

    Bounds may overstate, so the most suspect boxes are halved until a point shows it.
    """
    for rounds in range(_MOST_ROUNDS):
        excess = np.broadcast_to(bounds(boxes).high, ceilings.shape) - ceilings
        suspects = np.flatnonzero(excess > 0)
        suspects = suspects[np.argsort(-excess[suspects], kind="stable")[:_TILES]]
        if not len(suspects):
            return False
        boxes = {name: box[suspects] for name, box in boxes.items()}
        ceilings = ceilings[suspects]
        centres = {name: Interval(box.middle, box.middle) for name, box in boxes.items()}
        if (bounds(centres).high > ceilings).any():
            return True
        halved = list(boxes)[rounds % len(boxes)]
        for name, box in boxes.items():
            if name == halved:
                boxes[name] = Interval(np.r_[box.low, box.middle], np.r_[box.middle, box.high])
            else:
                boxes[name] = Interval(np.tile(box.low, 2), np.tile(box.high, 2))
        ceilings = np.tile(ceilings, 2)
    return False
