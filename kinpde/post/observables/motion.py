"""What single agents do over time."""

from collections.abc import Callable, Iterator

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.post.observables.observable import Observable
from kinpde.post.observables.statistics import mean_and_error
from kinpde.post.observables.window import Window

_ORIGINS, _GROUPS = 32, 32
_SAFE_SHARE = 0.4  # of a periodic side, that an agent may travel between two frames


def msd(window: Window) -> Observable:
    """⟨|x(t + τ) − x(t)|²⟩ along the domain's axes, followed across periodic sides."""
    found = _over_lags(window, _unwrapped, lambda a, b: np.einsum("ij,ij->i", a - b, a - b))
    return Observable("msd", *found, {}, ("lag $τ$", "mean square displacement"), True)


def velocity_autocorrelation(window: Window) -> Observable:
    """⟨v(t + τ) · v(t)⟩."""

    def velocities(window: Window, frames: list[int]) -> Iterator[np.ndarray]:
        return (window.result.read("velocity", frame) for frame in frames)

    found = _over_lags(window, velocities, lambda a, b: np.einsum("ij,ij->i", a, b))
    return Observable(window.name, *found, {}, ("lag $τ$", r"$⟨v(t + τ) \cdot v(t)⟩$"))


def _unwrapped(window: Window, frames: list[int]) -> Iterator[np.ndarray]:
    """By the stored crossings, and else by the nearest image of each agent's last place."""
    result, ndim, periods = window.result, window.domain.ndim, window.periods
    sides, told = np.where(np.isfinite(periods), periods, 0), False
    last = last_turns = np.full((1, ndim), np.nan)
    before = np.zeros(1)  # when each agent was last seen
    for frame in frames:
        x = stored = result.read("position", frame)[:, :ndim]
        time = result.time[frame]
        turns = result.read("crossings", frame)[:, :ndim] if "crossings" in result else x * np.nan
        old_turns = np.rint((last - x) / periods)  # those that would keep it nearest
        counted = turns - last_turns
        guessed = np.isnan(counted) & np.isfinite(last + x) & (sides > 0)
        if guessed.any() and not told:
            speed = np.linalg.norm(np.nan_to_num(result.read("velocity", frame)), axis=1)
            travel = np.maximum(
                (speed * (time - before))[:, None], abs(x + sides * old_turns - last)
            )
            if told := bool((travel > _SAFE_SHARE * periods)[guessed].any()):
                window.notice(
                    NoticeText(
                        "unknown_crossings",
                        "the file does not count crossings of periodic sides, and agents may "
                        "travel half a side between frames, so unwrapping is unsafe; store frames "
                        "more often",
                    )
                )
        # `last_turns` is what the file would count for an agent that is not moved here.
        x = x + sides * np.nan_to_num(np.where(np.isnan(counted), old_turns, counted))
        seen = np.isfinite(x)
        wraps = np.rint((x - stored) / periods)
        last, last_turns = np.where(seen, x, last), np.where(seen, turns - wraps, last_turns)
        before = np.where(seen[:, 0], time, before)
        yield x


def _over_lags(
    window: Window,
    read: Callable[[Window, list[int]], Iterator[np.ndarray]],
    pair: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lags, and the mean of `pair` over agents and over origins in time, with its error.

    The error is the larger of two: that between origins, which sees collective motion, and that
    between groups of agents, which serves the long lags that have few origins.
    """
    if not window.result.attrs.get("tracked", 1):
        raise InputError(f"{window.result.origin}: {window.name} needs agents with identities")
    frames = window.stored(2)
    times = window.result.time[frames]
    period = float(np.quantile(np.diff(times), 0.5, method="higher"))
    chosen = np.unique(np.linspace(0, len(frames) - 2, _ORIGINS).astype(int)).tolist()
    origins: list[tuple[float, np.ndarray]] = []
    cells: dict[int, np.ndarray] = {}  # for each lag: (sum or count, origin, group)
    lags: dict[int, list[float]] = {}
    skipped = 0
    for n, (time, values) in enumerate(zip(times, read(window, frames), strict=True)):
        origins += [(time, values)] * (n in chosen)
        groups = np.arange(len(values)) % _GROUPS
        for origin, (then, old) in enumerate(origins):
            if abs((time - then) / period - (lag := round((time - then) / period))) > 0.1:
                skipped += 1
                continue
            found = pair(old, values)
            known = np.isfinite(found)
            cell = cells.setdefault(lag, np.zeros((2, len(chosen), _GROUPS)))
            cell[0, origin] += np.bincount(groups, np.where(known, found, 0), _GROUPS)
            cell[1, origin] += np.bincount(groups, known, _GROUPS)
            lags.setdefault(lag, []).append(time - then)
    kept = [lag for lag in sorted(cells) if cells[lag][1].any()]
    if not kept:
        raise InputError(f"{window.result.origin}: no agent has what {window.name} needs")
    if skipped > sum(map(len, lags.values())):
        window.notice(
            NoticeText(
                "uneven_frames", "the frames are unevenly spaced, so most pairs of them fit no lag"
            )
        )
    sums, counts = np.moveaxis(np.array([cells[lag] for lag in kept]), 0, -1)
    with np.errstate(invalid="ignore"):
        errors = [mean_and_error(sums.sum(axis) / counts.sum(axis))[1] for axis in (0, 1)]
    x = np.array([np.mean(lags[lag]) for lag in kept])
    return x, sums.sum((0, 1)) / counts.sum((0, 1)), np.fmax(*errors)
