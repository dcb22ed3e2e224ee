"""HOOMD-blue's GSD files, through the package gsd.

A frame that lacks a quantity takes that of the first frame. By default HOOMD-blue stores velocities
and images only there, so a later frame's are not true unless the file shows that they are kept up.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.domain.box import nearest_images
from kinpde.errors import InputError
from kinpde.initial.readers.snapshots import Snapshot, Snapshots
from kinpde.models.initial import File

_DAMAGE = (RuntimeError, OSError, ValueError, KeyError, IndexError, MemoryError)
_PARALLEL = 1 - 1e-5  # the cosine between directions that agree in single precision


class Gsd(Snapshots):
    """An agent heads along its body's x axis."""

    row_word = "row"

    def __init__(self, path: Path, initial: File) -> None:
        self._only_the_first = initial.frame == 0
        super().__init__(path, initial)

    def _snapshots(self) -> Iterator[Snapshot]:
        try:
            import gsd.hoomd
        except ImportError:
            raise InputError("a GSD file needs kinpde's extra 'data'; install it") from None
        try:
            with gsd.hoomd.open(self._path) as file:
                kept = [name for name in _VECTORS if self._is_true(file, name)]
                self.unwrapped = len(file) == 1 or _is_kept_up(file, "image")
                for frame in file:
                    clock = {"step": float(frame.configuration.step)}
                    yield Snapshot(self._columns(frame, kept), 0, clock)
        except _DAMAGE as error:
            raise InputError(f"is not a readable GSD file ({error})") from None

    def _is_true(self, file: Any, name: str) -> bool:
        """Whether a quantity holds in the frames that will be used."""
        if _is_kept_up(file, name):
            return True
        if not (len(file) and file.file.chunk_exists(0, f"particles/{name}")):
            return False
        if len(file) == 1 or self._only_the_first:
            return True
        # A writer also leaves out what has not changed. Then agents still move that way.
        before, last = file[-2].particles, file[-1].particles
        if before.N != last.N:
            return False
        sides = np.array(file[-1].configuration.box[:3], float)
        moves = nearest_images(last.position - before.position, np.where(sides, sides, np.inf))
        vectors = _VECTORS[name][1](last)
        sizes = np.linalg.norm(moves, axis=1) * np.linalg.norm(vectors, axis=1)
        return bool(np.sum(moves * vectors) >= _PARALLEL * sizes.sum())

    def _columns(self, frame: Any, kept: list[str]) -> dict[str, np.ndarray]:
        sides, (xy, xz, yz) = np.split(np.array(frame.configuration.box, float), 2)
        self.tilted = bool(xy or xz or yz)
        if not self.tilted:
            self.box = (-sides / 2).tolist(), (sides / 2).tolist(), [True] * 3
        position = frame.particles.position.astype(float)
        if self.unwrapped:
            edges = sides[:, None] * np.array([[1, 0, 0], [xy, 1, 0], [xz, yz, 1]])
            position += frame.particles.image @ edges
        columns = dict(zip("xyz", position.T, strict=True))
        for prefix, read in (_VECTORS[name] for name in kept):
            parts = read(frame.particles).T
            columns |= {prefix + axis: part for axis, part in zip("xyz", parts, strict=True)}
        return columns


def _is_kept_up(file: Any, name: str) -> bool:
    return any(file.file.chunk_exists(n, f"particles/{name}") for n in range(1, len(file)))


def _velocities(particles: Any) -> np.ndarray:
    return particles.velocity.astype(float)


def _headings(particles: Any) -> np.ndarray:
    w, x, y, z = particles.orientation.T.astype(float)
    return np.stack([1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)], axis=1)


# For each quantity, the prefix of its columns and how its vectors (agent, 3) are read
_VECTORS = {"velocity": ("v", _velocities), "orientation": ("mu", _headings)}
