"""Append frames to a result file."""

import io
import math
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kinpde import __version__
from kinpde.compute.ranks import Ranks, row_blocks
from kinpde.core.state import Variable
from kinpde.store import FORMAT_VERSION
from kinpde.store.files import MemoryOutput, Output, blocks_of, whole_shape

_CHUNK_VALUES = 2**17
_BUFFER_BYTES = 2**25


class Writer:
    """All ranks call every method together; rank 0 alone touches the file.

    Each axis has a dimension scale, so the file is netCDF-4. A frame may leave out a variable,
    which then reads as NaN and takes no space.
    """

    def __init__(
        self, path: Path | io.BytesIO, new: bool, coordinates: dict[str, np.ndarray], ranks: Ranks
    ):
        self._coordinates, self._ranks = coordinates, ranks
        self._output: Output | MemoryOutput | None = None
        if ranks.is_root:
            self._output = Output(path, new) if isinstance(path, Path) else MemoryOutput(path)
        self._thread, self._pending = ThreadPoolExecutor(1), list[Future[None]]()
        self._series: dict[str, h5py.Dataset] = {}
        if self._output:
            self._file = self._output.file
            if new:
                self._file.attrs.update(format_version=FORMAT_VERSION, kinpde_version=__version__)
                self._file.attrs["created"] = datetime.now(UTC).isoformat()
                time = self._file.create_dataset(
                    "time", (0,), float, maxshape=(None,), chunks=(256,)
                )
                time.make_scale("time")
            self._file.visititems(self._remember)

    def _remember(self, name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.maxshape[0] is None and name != "particle":
            self._series[name] = item

    def fix_times(self, times: np.ndarray) -> None:
        """Give a file that will not grow all its times. `keep` can then store whole series."""
        self._file["time"].resize(len(times), axis=0)
        self._file["time"][:] = times

    def reserve(self, name: str, axes: tuple[str, ...], kind: Any = float) -> h5py.Dataset:
        """A dataset of fixed size, on rank 0."""
        scales = list(map(self._scale, axes))
        dataset = self._file.create_dataset(name, tuple(map(len, scales)), kind)
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)
        return dataset

    def keep(self, constants: dict[str, Variable], also_axes: Iterable[str] = ()) -> None:
        """Store fields that will not grow, and any axes that none of them has."""
        for axis in also_axes:
            self._scale(axis)
        for name, variable in constants.items():
            if self._output:
                dataset = self.reserve(name, variable.axes, variable.values.dtype)
            for place, block in blocks_of(variable, self._ranks):
                dataset[place] = block

    def append(self, time: float, frame: dict[str, Variable]) -> None:
        """Add one frame. It counts once it is committed.

        With several ranks, a small frame is copied and written by a thread, so none waits for it.
        """
        ranks = self._ranks
        rows = [whole_shape(v, ranks)[0] for v in frame.values() if "particle" in v.axes]
        blocks = ((name, *part) for name, v in frame.items() for part in blocks_of(v, ranks))
        size = ranks.size * sum(variable.values.nbytes for variable in frame.values())
        self._wait()
        if self._output and ranks.size > 1 and size < _BUFFER_BYTES:
            copies = [(name, place, np.array(block)) for name, place, block in blocks]
            self._pending = [self._thread.submit(self._write, time, frame, rows, copies)]
        else:
            self._write(time, frame, rows, blocks)

    def _write(
        self, time: float, frame: dict[str, Variable], rows: list[int], blocks: Iterable[Any]
    ) -> None:
        index = 0
        if self._output:
            if rows:
                self._grow_particles(max(rows))
            index = len(self._series["time"])
            for name, variable in frame.items():
                self._make_room(name, variable)
            for dataset in self._series.values():
                dataset.resize(index + 1, axis=0)
            self._series["time"][index] = time
        for name, place, block in blocks:
            self._series[name][(index, *place)] = block

    def _wait(self) -> None:
        while self._pending:
            self._pending.pop(0).result()

    def commit(self, durable: bool = False, behind: bool = False, **attributes: Any) -> None:
        """Set root attributes, and make them and the new frames permanent.

        If `behind`, the thread that is writing a frame may do so later.
        """
        if behind and self._pending:
            self._pending.append(
                self._thread.submit(self._commit, durable, attributes, *self._pending)
            )
        else:
            self._wait()
            self._commit(durable, attributes)

    def _commit(self, durable: bool, attributes: dict[str, Any], *earlier: Future[None]) -> None:
        for work in earlier:
            work.result()  # A frame that failed must not be committed.
        if self._output:
            for name, value in attributes.items():
                # Rewriting a string moves it, under the feet of anyone who has the file open.
                if self._file.attrs.get(name) != value:
                    self._file.attrs.modify(name, value)
            self._output.commit(durable)

    def close(self) -> None:
        """Drop whatever was not committed."""
        self._thread.shutdown()
        if self._output:
            self._series.clear()
            self._output.close()

    def _make_room(self, name: str, variable: Variable) -> None:
        if name in self._series:
            return
        scales = [self._file["time"], *map(self._scale, variable.axes)]
        shape, dtype = tuple(len(scale) for scale in scales), variable.values.dtype
        chunks = (256,)
        if variable.axes:
            rows = max(1, _CHUNK_VALUES // math.prod(shape[2:]))
            chunks = (1, math.ceil(shape[1] / math.ceil(shape[1] / rows)), *shape[2:])  # type: ignore
        dataset = self._series[name] = self._file.create_dataset(
            name,
            shape,
            dtype,
            maxshape=tuple(scale.maxshape[0] for scale in scales),
            chunks=chunks,
            fillvalue=np.nan if dtype.kind == "f" else -1,
        )
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)

    def _scale(self, axis: str) -> h5py.Dataset:
        if axis not in self._file:
            self._file.create_dataset(axis, data=self._coordinates[axis]).make_scale(axis)
        return self._file[axis]

    def _grow_particles(self, count: int) -> None:
        """Particles that enter through an open side get new rows."""
        if "particle" not in self._file:
            chunks = (min(count, _CHUNK_VALUES),)
            self._file.create_dataset("particle", (0,), int, maxshape=(None,), chunks=chunks)
            self._file["particle"].make_scale("particle")
        scale = self._file["particle"]
        if (known := len(scale)) < count:
            scale.resize((count,))
            for rows in row_blocks(count - known, 8):
                first, last = known + rows.start, known + rows.stop
                scale[first:last] = np.arange(first, last)
            for dataset in self._series.values():
                if dataset.maxshape[1:2] == (None,):
                    dataset.resize(count, axis=1)
