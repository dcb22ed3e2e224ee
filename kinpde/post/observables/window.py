"""The frames that an observable is taken over, as agents or as fields."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.errors import InputError, NoticeText, give_notice, refuse
from kinpde.post.runs import agents_in, domain_of, frames_with_agents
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
        self.result = result
        self.name = name
        self.bins = bins
        self._reach = reach
        self.has_reach = reach is not None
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
        frames = frames_with_agents(self.result, self.frames)
        if len(frames) < fewest:
            raise InputError(
                f"{origin}: {self.name} needs agents in {fewest} frames, and there are "
                f"{len(frames)}; run with output.particles = true"
            )
        return frames

    def agents(self, inside: bool = True) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame's positions along the domain's axes, and velocities; `inside` its box."""
        domain = self.domain
        told = False
        for frame in self.stored():
            x, velocity = agents_in(self.result, frame, ["position", "velocity"])[1]
            x = x[:, : domain.ndim]
            kept: Any = np.ones(len(x), bool)
            if inside:
                kept = ((x >= domain.lower) & (x <= domain.upper)).all(axis=1)
            if kept.sum() < 0.99 * len(x) and not told:
                told = True
                self.notice(
                    NoticeText(
                        "outside_the_box",
                        "agents outside the domain's box were left out; widen the domain",
                    )
                )
            yield x[kept], velocity[kept]

    def fields(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame's density and flux."""
        for frame in self.frames:
            yield self.result.read("density", frame), self.result.read("flux", frame)

    def rely_on_the_box(self) -> None:
        """Say that the result depends on the room that agents have. A guessed box gets a notice."""
        attrs = self.result.attrs
        # Release 1.1.0 did not record its guesses, which were boxes without sides.
        is_bare = "tracked" in attrs and self.domain.boundary == ["unbounded"] * self.domain.ndim
        if attrs.get("guessed_box", is_bare) and not self.domain.walls:
            self.notice(
                NoticeText(
                    "guessed_box",
                    "the box was guessed from the agents' extent, and all of it counts as room "
                    "for them. If their arena has another shape, such as a round tank, import "
                    "them with its domain and walls",
                )
            )

    def notice(self, sentence: NoticeText) -> None:
        """Warn about this measurement."""
        give_notice(f"{self.result.name}, {self.name}", sentence)
