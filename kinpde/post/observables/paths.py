"""The agents' tracks in a window, as blocks of whole tracks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinpde.errors import NoticeText
from kinpde.post.observables.window import Window

_BLOCK_ROWS = 2**18
_READ_ROWS = 2**23  # A file is laid out by frames, so it is read for many agents at once.
_SAFE_SHARE = 0.4  # of a periodic side, that an agent may travel between two frames


class Paths(NamedTuple):
    """One row for each sighting, sorted by `agent` and then by `frame`."""

    agent: np.ndarray
    frame: np.ndarray
    values: dict[str, np.ndarray]

    def taken(self, rows: np.ndarray | slice) -> "Paths":
        """Some of the rows."""
        values = {name: own[rows] for name, own in self.values.items()}
        return Paths(self.agent[rows], self.frame[rows], values)


def paths(window: Window, names: list[str]) -> Iterator[Paths]:
    """Some datasets, wherever the first of them is finite."""
    result = window.result
    frames = range(window.frames[0], window.frames[-1] + 1)
    for block in (_from_sightings if result._sightings else _from_frames)(window, names, frames):
        first = block.values[names[0]]
        known = np.isfinite(first @ np.zeros(first.shape[1]))
        if known.any():
            yield block if known.all() else block.taken(known)


def _from_frames(window: Window, names: list[str], frames: range) -> Iterator[Paths]:
    count = window.result.shapes[names[0]][1]
    when = slice(frames.start, frames.stop)
    at_once = max(1, _READ_ROWS // len(frames))
    each = max(1, _BLOCK_ROWS // len(frames))
    for first in range(0, count, at_once):
        agents = np.arange(first, min(count, first + at_once))
        read = {n: window.result.read(n, when, slice(first, first + at_once)) for n in names}
        for start in range(0, len(agents), each):
            some = slice(start, start + each)
            values = {n: v[:, some].swapaxes(0, 1).reshape(-1, v.shape[2]) for n, v in read.items()}
            agent = np.repeat(agents[some], len(frames))
            yield Paths(
                agent, np.tile(np.arange(frames.start, frames.stop), len(agents[some])), values
            )


def _from_sightings(window: Window, names: list[str], frames: range) -> Iterator[Paths]:
    agent, frame, values = window.result._sighted(names, frames.start, frames.stop)
    order = np.argsort(agent, kind="stable")
    rising = agent[order]
    starts = np.unique(np.searchsorted(rising, rising[::_BLOCK_ROWS]))
    whole = Paths(agent, frame, dict(zip(names, values, strict=True)))
    return map(whole.taken, np.split(order, starts[1:]))


def unwrapped(window: Window) -> Iterator[Paths]:
    """`position` along the domain's axes, followed across periodic sides.

    That goes by the stored crossings, and else by the nearest image of each agent's last place.
    """
    ndim = window.domain.ndim
    wraps = np.isfinite(window.periods)
    names = ["position"]
    if wraps.any():
        names += [name for name in ("crossings", "velocity") if name in window.result]
    is_told = False
    for block in paths(window, names):
        x = block.values["position"][:, :ndim]
        if wraps.any():
            turns, is_unsafe = _turns(window, block, x)
            x = x + np.where(wraps, window.periods, 0) * turns
            if is_unsafe and not is_told:
                is_told = True
                window.notice(
                    NoticeText(
                        "unknown_crossings",
                        "the file does not count crossings of periodic sides, and agents may "
                        "travel half a side between frames, so unwrapping is unsafe; store frames "
                        "more often",
                    )
                )
        yield Paths(block.agent, block.frame, {"position": x})


def _turns(window: Window, block: Paths, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """How often each row has gone round, up to a constant for each agent; and if that is unsafe."""
    periods = window.periods
    goes_on = (np.diff(block.agent) == 0)[:, None] & np.isfinite(periods)
    steps = np.diff(x, axis=0)
    nearest = -np.rint(steps / periods)
    counted = np.full(steps.shape, np.nan)
    if "crossings" in block.values:
        counted = np.diff(block.values["crossings"][:, : x.shape[1]], axis=0)
    is_guessed = goes_on & np.isnan(counted)
    is_unsafe = False
    if is_guessed.any():
        speeds = np.linalg.norm(np.nan_to_num(block.values["velocity"][1:]), axis=1)
        flown = speeds * np.diff(window.result.time[block.frame])
        moved = np.abs(steps + np.where(np.isfinite(periods), periods, 0) * nearest)
        if {"unit_speeds", "steps_as_time"} & {*window.result.notice_codes}:
            flown[:] = 0.0  # The stored velocities are not in the units of the times.
        is_unsafe = (np.maximum(flown[:, None], moved) > _SAFE_SHARE * periods)[is_guessed].any()
    turns = np.where(is_guessed, nearest, np.where(goes_on, counted, 0.0))
    return np.cumsum(np.pad(turns, [(1, 0), (0, 0)]), axis=0), bool(is_unsafe)
