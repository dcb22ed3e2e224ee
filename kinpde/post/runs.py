"""Small things that every kind of post-processing asks of a result."""

import os
from collections.abc import Iterable, Mapping

import numpy as np

from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.store.reader import Result

Source = Result | str | os.PathLike[str]
Sources = Source | Iterable[Source] | Mapping[str, Result]


def opened(source: Source) -> Result:
    """A result, from itself or its path."""
    return source if isinstance(source, Result) else Result(source)


def named(sources: Sources) -> dict[str, Result]:
    """Results by their labels, or by their paths where labels repeat."""
    if isinstance(sources, Mapping):
        return {name: opened(source) for name, source in sources.items()}
    single = isinstance(sources, Result | str | os.PathLike)
    results = [opened(source) for source in ([sources] if single else sources)]  # type: ignore
    if not results:
        raise InputError("no result was given")
    for names in ([r.name for r in results], [r.origin for r in results]):
        if len(set(names)) == len(results):
            return dict(zip(names, results, strict=True))
    return {f"{result.name} ({n})": result for n, result in enumerate(results, 1)}


def domain_of(result: Result) -> Domain:
    """The grid that a result's fields are on."""
    return Domain(**result.case["domain"])


def level_of(result: Result) -> str:
    """particle, kinetic, macro or coefficients."""
    return result.case["run"][0]["solver"]["level"]


def frame_at(result: Result, time: float | None) -> int:
    """The frame nearest to a time, or the last."""
    return len(result.time) - 1 if time is None else int(np.abs(result.time - time).argmin())


def has_frame(result: Result, name: str, frame: int) -> bool:
    """Whether a dataset that is stored on request is there at this frame."""
    if name not in result:
        return False
    if result._sightings and name in result._sightings.names:
        return bool(np.isfinite(agents_in(result, frame, [name])[1][0]).any())
    whole = result.axes[name][1] != "x"  # Rows of particles that have left are NaN too.
    return bool(np.isfinite(result.read(name, frame, slice(None if whole else 1))).any())


def _imported_mass(result: Result) -> np.ndarray | None:
    """The mass of each frame's agents, inside the box or not. None unless they are imported."""
    if "tracked" not in result.attrs:
        return None
    series = result.diagnostics
    return series["mass"] + series["mass_outside"] if "mass_outside" in series else None


def frames_with_agents(result: Result, frames: list[int]) -> list[int]:
    """Those of some frames that hold any. An import's diagnostics tell without a look at each."""
    if (mass := _imported_mass(result)) is not None:
        return [frame for frame in frames if mass[frame] > 0]
    return [frame for frame in frames if has_frame(result, "position", frame)]


def agents_in(result: Result, frame: int, names: list[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The numbers of a frame's agents, and their rows of some datasets. All must have the first."""
    if result._sightings:
        frame %= len(result.time)
        particles, _, values = result._sighted(names, frame, frame + 1)
        present = np.argsort(particles)
        return particles[present], [own[present] for own in values]
    values = [result.read(name, frame) for name in names]
    present = np.flatnonzero(np.isfinite(values[0]).reshape(len(values[0]), -1).all(axis=1))
    return present, [own[present] for own in values]


def most_agents(result: Result) -> int:
    """How many a frame holds at most, or as many as there have ever been if that is not known."""
    if (mass := _imported_mass(result)) is None:
        return result.shapes["position"][1]
    fullest = int(mass.argmax())
    return len(agents_in(result, fullest, ["position"])[0])
