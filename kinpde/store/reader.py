"""Read a result file."""

import io
import json
import os
import time
import tomllib
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np

from kinpde.errors import ForeignFile, InputError, NoticeText, suggest
from kinpde.store import sightings
from kinpde.store.files import reading
from kinpde.store.sightings import Sightings

T = TypeVar("T")


class Result:
    """One run, as it stood when it was opened.

    Every dataset is an attribute and an item: `result.density`, `result["diagnostics/mass"]`.
    Those load all frames; `read` loads one. No file stays open, so a run may go on writing.
    """

    path: Any  # a Path, or None in memory
    attrs: dict[str, Any]  # the root attributes
    axes: dict[str, tuple[str, ...]]  # each dataset's axis names
    shapes: dict[str, tuple[int, ...]]
    time: np.ndarray

    def __init__(self, path: str | os.PathLike[str] | bytes) -> None:
        self.path = None if isinstance(path, bytes) else Path(path)
        self._source = path if isinstance(path, bytes) else self.path.absolute()
        self._using_file(self._read_header)

    def _read_header(self, file: h5py.File) -> None:
        if "time" not in file or "case" not in file.attrs:
            raise ForeignFile(
                f"{self.path}: was written by kinpde, but is not the result of one run"
            )
        self.attrs = {
            k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()
        }
        self.time = file["time"][:]
        self.axes = {}
        self.shapes = {}

        def describe(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                scales = () if item.is_scale else (dimension.keys()[0] for dimension in item.dims)
                self.axes[name], self.shapes[name] = tuple(scales) or (name,), item.shape

        file.visititems(describe)
        self._sightings = Sightings(file) if sightings.COUNT in file else None
        if self._sightings:
            self._stand_in(self._sightings.names)
        # A frame that is being committed just now may not have reached every dataset.
        count = min(self.shapes[name][0] for name, axes in self.axes.items() if axes[0] == "time")
        self.time = self.time[: min(count, int(self.time.argmax()) + 1)]

    def _stand_in(self, names: list[str]) -> None:
        """Show the sightings as the datasets that they stand in for."""
        for name in names:
            stored = sightings.GROUP + name
            self.axes[name] = ("time", "particle", *self.axes.pop(stored)[1:])
            sizes = len(self.time), *self.shapes["particle"], *self.shapes.pop(stored)[1:]
            self.shapes[name] = sizes
        for name in (sightings.COUNT, sightings.AXIS):
            del self.axes[name], self.shapes[name]

    def _sighted(
        self, names: list[str], first: int, last: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """For each sighting in the frames first…last − 1: its particle, frame and some values."""
        layout = self._sightings
        assert layout
        particles, *values = self._using_file(
            lambda file: [layout.rows(file, n, first, last) for n in (sightings.AXIS, *names)]
        )
        frames = np.repeat(np.arange(first, last), np.diff(layout.starts[first : last + 1]))
        return particles, frames, values

    def _read_sightings(self, name: str, frames: int | range, index: tuple[Any, ...]) -> np.ndarray:
        layout = self._sightings
        assert layout

        def read(file: h5py.File) -> np.ndarray:
            if isinstance(frames, int):
                return layout.whole(file, name, frames)[index]
            found = np.empty((len(frames), *np.broadcast_to(0, self.shapes[name][1:])[index].shape))
            for n, frame in enumerate(frames):
                found[n] = layout.whole(file, name, frame)[index]
            return found

        return self._using_file(read)

    def _using_file(self, action: Callable[[h5py.File], T]) -> T:
        if isinstance(self._source, bytes):
            with h5py.File(io.BytesIO(self._source), "r") as file:
                return action(file)
        # A running writer may commit between two of our reads.
        for attempts_left in range(4, -1, -1):
            try:
                with reading(self._source) as file:
                    known = self.__dict__.get("attrs", file.attrs)
                    if file.attrs.get("created") != known.get("created"):
                        raise InputError(f"{self.path}: another run has replaced it; open it again")
                    return action(file)
            except (OSError, RuntimeError, KeyError, InputError) as error:
                if attempts_left:
                    time.sleep(0.01)
                elif not isinstance(error, InputError):
                    raise InputError(f"{self.path}: is damaged ({error})") from None
                else:
                    raise
        raise AssertionError("unreachable")

    @property
    def origin(self) -> str:
        """The path, or words for a result in memory."""
        return str(self.path or f"{self.name} in memory")

    @property
    def size(self) -> int:
        """In bytes."""
        return len(self._source) if isinstance(self._source, bytes) else self._source.stat().st_size

    @property
    def status(self) -> str:
        """`running` (also if stopped early), `complete` or `failed`."""
        return self.attrs["status"]

    @property
    def notices(self) -> list[str]:
        """What the run found doubtful, one sentence each."""
        return json.loads(self.attrs.get("notices", "[]"))

    @property
    def notice_codes(self) -> list[str]:
        """The code of each notice. It is empty in files from before release 1.2.0."""
        codes = self.attrs.get("notice_codes")
        return json.loads(codes) if codes else [""] * len(self.notices)

    def _coded_notices(self) -> list[NoticeText]:
        return list(map(NoticeText, self.notice_codes, self.notices))

    @property
    def case(self) -> dict[str, Any]:
        """The resolved case, which `kinpde.run` accepts."""
        return tomllib.loads(self.attrs["case"])

    @property
    def name(self) -> str:
        """The run's label; `label` is the particles' dataset."""
        return self.case["run"][0]["label"]

    @property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """Each series of `diagnostics/`, with one value per frame."""
        count = len(self.time)
        return self._using_file(lambda file: {k: v[:count] for k, v in file["diagnostics"].items()})

    def read(self, name: str, frame: int | slice = slice(None), *index: Any) -> np.ndarray:
        """A dataset at one frame or a slice of frames; further indices select within a frame."""
        if name not in self.axes:
            raise KeyError(f"{self.origin} has no dataset {name!r}. {suggest(name, self.axes)}")
        if self.axes[name][0] == "time":
            chosen = range(len(self.time))[frame]
            if self._sightings and name in self._sightings.names:
                return self._read_sightings(name, chosen, index)
            if isinstance(chosen, range) and chosen.step < 0:
                rising = chosen[::-1]
                return self.read(name, slice(rising.start, rising.stop, rising.step), *index)[::-1]
            if isinstance(chosen, int):
                frame = chosen
            else:
                frame = slice(chosen.start, chosen.stop, chosen.step)
        return self._using_file(lambda file: file[name][(frame, *index)])

    def to_xarray(self) -> Any:
        """All frames as an `xarray.Dataset`, with each diagnostic under its bare name."""
        try:
            import xarray
        except ImportError:
            raise ImportError(
                "to_xarray needs the package xarray, as in kinpde's extra 'data'"
            ) from None
        data = {name: (axes, self.read(name)) for name, axes in self.axes.items()}
        for name in [name for name in data if "/" in name]:
            bare = name.partition("/")[2]
            data[f"diagnostics_{bare}" if bare in data else bare] = data.pop(name)
        return xarray.Dataset(data, attrs=self.attrs)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.read(name)

    def __contains__(self, name: str) -> bool:
        return name in self.axes

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("axes", ()):
            return self.read(name)
        if name in self.__dict__.get("attrs", ()):
            return self.attrs[name]
        raise AttributeError(f"this result has no dataset {name!r}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def __repr__(self) -> str:
        return f"<Result {self.origin}: {self.status}, {len(self.time)} frames>"

    def _repr_html_(self) -> str:
        rows = [
            (name, ", ".join(f"{a} {n}" for a, n in zip(axes, self.shapes[name], strict=True)))
            for name, axes in self.axes.items()
            if axes != (name,) and "/" not in name
        ]
        rows += [
            (name, f"{series[-1]:.6g} at the end") for name, series in self.diagnostics.items()
        ]
        rows += [("notice", notice) for notice in self.notices]
        span = f"t = {self.time[0]:g} to {self.time[-1]:g}"
        title = f"{self.origin}: {self.status}, {len(self.time)} frames, {span}"
        body = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in rows)
        case = f"<details><summary>case</summary><pre>{escape(self.attrs['case'])}</pre></details>"
        return f"<p><b>{escape(title)}</b></p><table>{body}</table>{case}"


def open(path: str | os.PathLike[str]) -> Result:
    """Read the file of one run."""
    return Result(path)
