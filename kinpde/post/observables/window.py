"""The frames that an observable is taken over, as agents or as fields."""

import math
from collections.abc import Iterator

import numpy as np

from kinpde.errors import InputError, NoticeText, give_notice, refuse
from kinpde.post.runs import domain_of, has_frame
from kinpde.store.reader import Result


class Window:
    """`periods` holds each axis's length if it is periodic, and otherwise infinity."""

    def __init__(
        self, result: Result, name: str, start: float, reach: float | None, bins: int, fields: bool
    ) -> None:
        if "x" not in result:
            raise InputError(f"{result.origin}: has no space axis, which {name} needs")
        if not start <= result.time[-1]:
            raise refuse("start", start, f"is past the last frame, at t = {result.time[-1]:g}")
        if reach is not None and not 0 < reach < math.inf:
            raise refuse("reach", reach, "must be positive and finite")
        if not (isinstance(bins, int | np.integer) and 1 <= bins <= 10_000):
            raise refuse("bins", bins, "must be a whole number from 1 to 10000")
        self.result, self.name, self.bins, self._reach = result, name, bins, reach
        self.domain = domain = domain_of(result)
        self.frames = np.flatnonzero(result.time >= start - 1e-12 * abs(start)).tolist()
        self.has_agents = "position" in result and not fields
        self.periods = domain.periods
        self.open = result["open_fraction"] if "open_fraction" in result else np.ones(domain.cells)

    def reach(self, default: float | None = None, beyond_walls: bool = False) -> float:
        """Within it, no agent meets two images of another. By default it fits into the box too."""
        room = min(self.periods if beyond_walls else self.domain.sides) / 2
        reach = self._reach or min(default or math.inf, room)
        if reach > (half := self.periods.min() / 2):
            raise refuse("reach", reach, f"exceeds half a periodic side, {half:g}")
        return reach

    def stored(self, fewest: int = 1) -> list[int]:
        """The frames that hold agents."""
        origin = self.result.origin
        if not self.has_agents:
            raise InputError(f"{origin}: {self.name} needs agents, and has no meaning for fields")
        frames = [frame for frame in self.frames if has_frame(self.result, "position", frame)]
        if len(frames) < fewest:
            raise InputError(
                f"{origin}: {self.name} needs agents in {fewest} frames, and there are "
                f"{len(frames)}; run with output.particles = true"
            )
        return frames

    def agents(self, inside: bool = True) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame's positions along the domain's axes, and velocities; `inside` its box."""
        domain, told = self.domain, False
        for frame in self.stored():
            x = self.result.read("position", frame)[:, : domain.ndim]
            kept = present = np.isfinite(x).all(axis=1)
            if inside:
                kept = ((x >= domain.lower) & (x <= domain.upper)).all(axis=1)
            if kept.sum() < 0.99 * present.sum() and not told:
                told = True
                self.notice(
                    NoticeText(
                        "outside_the_box",
                        "agents outside the domain's box were left out; widen the domain",
                    )
                )
            yield x[kept], self.result.read("velocity", frame)[kept]

    def fields(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame's density and flux."""
        for frame in self.frames:
            yield self.result.read("density", frame), self.result.read("flux", frame)

    def notice(self, sentence: NoticeText) -> None:
        """Warn about this measurement."""
        give_notice(f"{self.result.name}, {self.name}", sentence)
