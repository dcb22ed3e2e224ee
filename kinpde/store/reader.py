"""Read a result file."""

import json
import os
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np

from kinpde.errors import ForeignFile, InputError, suggest
from kinpde.store.files import reading

T = TypeVar("T")


class Result:
    """One run, as it stood when it was opened.

    Every dataset is an attribute and an item: `result.density`, `result["diagnostics/mass"]`.
    Those load all frames; `read` loads one. No file stays open, so a run may go on writing.
    """

    path: Path
    attrs: dict[str, Any]  # the root attributes
    axes: dict[str, tuple[str, ...]]  # each dataset's axis names
    shapes: dict[str, tuple[int, ...]]
    time: np.ndarray

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._absolute = self.path.absolute()
        self._using_file(self._read_header)

    def _read_header(self, file: h5py.File) -> None:
        if "time" not in file or "case" not in file.attrs:
            raise ForeignFile(
                f"{self.path}: was written by kinpde, but is not the result of one run"
            )
        self.attrs = {
            k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()
        }
        self.time, self.axes, self.shapes = file["time"][:], {}, {}

        def describe(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                scales = () if item.is_scale else (dimension.keys()[0] for dimension in item.dims)
                self.axes[name], self.shapes[name] = tuple(scales) or (name,), item.shape

        file.visititems(describe)
        # A frame that is being committed just now may not have reached every dataset.
        count = min(self.shapes[name][0] for name, axes in self.axes.items() if axes[0] == "time")
        self.time = self.time[: min(count, int(self.time.argmax()) + 1)]

    def _using_file(self, action: Callable[[h5py.File], T]) -> T:
        for attempts_left in range(
            4, -1, -1
        ):  # A running writer may commit between two of our reads.
            try:
                with reading(self._absolute) as file:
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
    def status(self) -> str:
        """`running` (also if stopped early), `complete` or `failed`."""
        return self.attrs["status"]

    @property
    def notices(self) -> list[str]:
        """What the run found doubtful, one sentence each."""
        return json.loads(self.attrs.get("notices", "[]"))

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
            raise KeyError(f"{self.path} has no dataset {name!r}. {suggest(name, self.axes)}")
        if self.axes[name][0] == "time":
            chosen = range(len(self.time))[frame]
            if isinstance(chosen, range) and chosen.step < 0:
                rising = chosen[::-1]
                return self.read(name, slice(rising.start, rising.stop, rising.step), *index)[::-1]
            if isinstance(chosen, int):
                frame = chosen
            else:
                frame = slice(chosen.start, chosen.stop, chosen.step)
        return self._using_file(lambda file: file[name][(frame, *index)])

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
        return f"<Result {self.path}: {self.status}, {len(self.time)} frames>"


def open(path: str | os.PathLike[str]) -> Result:
    """Read the file of one run."""
    return Result(path)
