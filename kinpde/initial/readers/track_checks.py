"""Checks that serve every format: whether the tracks that were read behave as tracks do."""

from collections.abc import Callable, Iterator

import numpy as np

from kinpde.domain.box import nearest_images
from kinpde.errors import NoticeText
from kinpde.initial.readers.links import NONE, Links, Sightings

Place = Callable[[int], str]  # says where in the file a row stands

_SAMPLE = 50_000  # rows
_FEWEST_STEPS = 8  # from which velocities are judged
_FAR = 12  # times the usual stride
_FAR_FOR_ITS_TRACK = 8
_NEIGHBOURS = 4  # strides on either side, which show what is usual for a track
_NOTICEABLE = 0.05  # of the sum of all squared strides


def _sample(links: Links) -> np.ndarray:
    """Rows that end a stride, drawn so that no order in the file can bias them."""
    count = len(links.before)
    rows = np.arange(count) if count <= _SAMPLE else np.random.default_rng(0).choice(count, _SAMPLE)
    return rows[links.before[rows] != NONE]


def _waits(sightings: Sightings, links: Links, rows: np.ndarray) -> np.ndarray:
    times = sightings.times
    return times[sightings.moment[rows]] - times[sightings.moment[links.before[rows]]]


def _steps(sightings: Sightings, links: Links, rows: np.ndarray) -> np.ndarray:
    position = sightings.position
    return nearest_images(position[rows] - position[links.before[rows]], sightings.periods)


def brief_identities(links: Links, agents: int, name: str) -> Iterator[NoticeText]:
    """A notice if most identities last one frame, as the numbers of rows or of spots do."""
    alone = np.count_nonzero((links.before == NONE) & (links.after == NONE))
    if alone > 0.8 * agents:
        yield NoticeText(
            "brief_identities",
            f"{alone} of the {agents} values of {name} occur in one frame only, so they may number "
            "the rows and not the agents; name the column of tracks with initial.columns",
        )


def mismatch(
    sightings: Sightings, links: Links, stored: np.ndarray, names: str, has_units: bool
) -> Iterator[NoticeText]:
    """A notice if stored velocities or headings disagree with the displacements.

    Their sizes count too if both `has_units`.
    """
    rows = _sample(links)
    axes = sightings.position.shape[1]
    moved = _steps(sightings, links, rows) / _waits(sightings, links, rows)[:, None]
    mean = (stored[rows, :axes] + stored[links.before[rows], :axes]) / 2
    known = np.isfinite(mean + moved).all(axis=1)
    moved = moved[known]
    mean = mean[known]
    lengths = np.linalg.norm(moved, axis=1)
    speeds = np.linalg.norm(mean, axis=1)
    if len(moved) < _FEWEST_STEPS or not lengths.any():
        return
    agreement = np.sum(moved * mean) / (lengths @ speeds or 1.0)
    if agreement < 0.5:
        yield NoticeText(
            "velocity_mismatch",
            f"the stored {names} disagree with the displacements: the mean cosine between them is "
            f"{agreement:.2f}. They may be thermal, stale or mirrored, or the frames may be rare; "
            "to use those of the tracks, skip these columns with initial.columns",
        )
    elif has_units and not 0.5 < (ratio := lengths.sum() / speeds.sum()) < 2:
        yield NoticeText(
            "velocity_mismatch",
            f"the displacements are {ratio:.3g} times what the stored {names} give, so the two "
            "have other units of time; set initial.time_scale, or skip these columns with "
            "initial.columns",
        )


def jumps(sightings: Sightings, links: Links, place: Place) -> Iterator[NoticeText]:
    """Notices for strides across the whole box, and for those far beyond the usual one."""
    rows = _sample(links)
    rows = rows[links.stride[rows] > 0]
    if len(rows) < 3:
        return
    wait = float(np.median(_waits(sightings, links, rows)))

    def paces(rows: np.ndarray) -> np.ndarray:
        """A stride over a gap in a track may be that much longer."""
        return links.stride[rows] / np.maximum(1.0, _waits(sightings, links, rows) / wait)

    usual = float(np.quantile(paces(rows), 0.4, method="lower"))
    long = np.flatnonzero(links.stride > 3 * usual)
    long = long[np.argsort(-links.stride[long])[:_SAMPLE]]
    long = long[paces(long) > 3 * usual]
    across = _across_the_box(sightings, links, long, usual)
    if across.any():
        yield NoticeText(
            "box_jumps",
            f"agents jump across the whole box {across.sum()} times, first at "
            f"{place(long[across].min())}; if its sides are periodic, give domain.lower, "
            "domain.upper and domain.boundary",
        )
    far = long[~across & (paces(long) > _FAR * usual)]
    far = far[paces(far) > _FAR_FOR_ITS_TRACK * _usual_nearby(links, far)]
    whole = np.einsum("i,i", links.stride, links.stride, dtype=float)
    if np.sum(links.stride[far].astype(float) ** 2) > _NOTICEABLE * whole:
        worst = far[0]
        if links.before[worst] in far:  # It went out and came back, so the row between is wrong.
            worst = links.before[worst]
        yield NoticeText(
            "far_jump",
            f"{place(worst)}: an agent jumps by {links.stride[worst]:.3g}, where the usual stride "
            f"is {usual:.3g}. There are {len(far)} such jumps, which distort velocities and the "
            "MSD; mend or remove those rows",
        )


def _across_the_box(
    sightings: Sightings, links: Links, rows: np.ndarray, usual: float
) -> np.ndarray:
    """Which strides are short round an axis that is not known to be periodic."""
    found = np.zeros(len(rows), bool)
    steps = np.abs(_steps(sightings, links, rows))
    for axis in np.flatnonzero(np.isinf(sightings.periods)) if len(rows) else ():
        x = sightings.position[:, axis]
        low = x.min()
        extent = x.max() - low
        sample = x[:: 1 + len(x) // _SAMPLE]
        # One wrong position also spans the extent, but leaves its middle empty.
        is_filled = np.mean(np.abs(sample - low - extent / 2) < 0.3 * extent) > 0.02
        is_followed = usual < 0.15 * extent
        found |= is_filled & is_followed & (steps[:, axis] > max(0.6 * extent, extent - 5 * usual))
    return found


def _usual_nearby(links: Links, rows: np.ndarray) -> np.ndarray:
    """The median of the strides before and after each row's own; 0 if its track has too few."""
    strides = []
    for direction in (links.before, links.after):
        other = rows
        for _ in range(_NEIGHBOURS):
            other = np.where(other == NONE, NONE, direction[other])
            has_stride = (other != NONE) & (links.before[other] != NONE)
            strides.append(np.where(has_stride, links.stride[other], np.inf))
    ordered = np.sort(strides, axis=0)
    counts = np.isfinite(ordered).sum(axis=0)
    return np.where(counts >= 3, ordered[counts // 2, np.arange(len(rows))], 0.0)
