"""Opening HDF5 files through transactions, and moving arrays in and out a block at a time."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np

from kinpde.compute.ranks import Ranks, row_blocks
from kinpde.core.state import Variable
from kinpde.errors import ForeignFile, InputError, naming, refuse
from kinpde.store import FORMAT_VERSION
from kinpde.store.transaction import Transaction, journal_of, sync_folder


class Output:
    """An HDF5 file being written. A new one takes its name only at its first commit."""

    def __init__(self, path: Path, new: bool) -> None:
        self._path = path
        self._draft = path.with_name(f"{path.name}.new") if new else None
        self._transaction = Transaction(self._draft or path, "w+" if new else "r+")
        if not new:
            with naming(path):
                self._transaction.commit(durable=True)  # Finish a commit that was cut short.
        self.file = h5py.File(self._transaction, "w" if new else "r+", rdcc_nbytes=0)

    def commit(self, durable: bool = False) -> None:
        """Make everything written so far permanent; if `durable`, against power loss too."""
        with naming(self._path):
            self.file.flush()
            self._transaction.commit(durable)
        if self._draft:
            journal_of(self._path).unlink(missing_ok=True)
            self._transaction.rename(self._path)
            if durable:
                sync_folder(self._path.parent)
            self._draft = None

    def close(self) -> None:
        """Drop whatever was not committed."""
        self._transaction.failure = OSError("closed")  # From here on nothing reaches the disk.
        with suppress(OSError, RuntimeError):
            self.file.close()
        self._transaction.close()
        if self._draft:
            self._draft.unlink(missing_ok=True)


class MemoryOutput:
    """The same in memory."""

    def __init__(self, buffer: io.BytesIO) -> None:
        self.file = h5py.File(buffer, "w")

    def commit(self, durable: bool = False) -> None:
        """There is nothing to lose."""

    def close(self) -> None:
        """Only now can the buffer be read."""
        self.file.close()


def make_folder(folder: Path) -> None:
    """Create an output folder, or refuse one that cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise refuse("--out", str(folder), f"cannot be written: {error.strerror}") from None


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open one of kinpde's files, or say why it is none."""
    try:
        transaction = Transaction(path, "r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with transaction:
        try:
            file = h5py.File(transaction, "r")
        except OSError as error:
            transaction.seek(0)
            if transaction.read(4) != b"\x89HDF":
                raise ForeignFile(f"{path}: is not an HDF5 file") from None
            raise InputError(f"{path}: is truncated or damaged ({error})") from None
        with file:
            version = file.attrs.get("format_version")
            if not isinstance(version, int | np.integer) or "kinpde_version" not in file.attrs:
                raise ForeignFile(f"{path}: is an HDF5 file, but was not written by kinpde")
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path}: has format version {version}, newer than the version "
                    f"{FORMAT_VERSION} that this kinpde reads. Upgrade kinpde"
                )
            yield file


def recover(path: Path) -> None:
    """Finish a commit that was cut short, so that any HDF5 reader can open the file."""
    if journal_of(path).exists() and path.exists():
        with Transaction(path, "r+") as transaction:
            transaction.commit(durable=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft that takes the path's name only once it is whole."""
    draft = path.with_name(f".{os.getpid()}.{path.name}.new")
    try:
        with naming(path):
            yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def blocks_of(variable: Variable, ranks: Ranks) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """On rank 0, each block of a variable's rows with its place. Other ranks send theirs."""
    values = variable.values
    if not variable.split and (variable.rows or values.ndim == 0):
        yield from [((), variable.read())] if ranks.is_root else []
        return

    def parts() -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        first = variable.split[0].start if variable.split else 0
        for rows in row_blocks(len(values), values[:1].nbytes):
            place = slice(first + rows.start, first + rows.stop), *variable.split[1:]
            yield place, np.ascontiguousarray(variable.read(rows))

    yield from ranks.funnel(parts()) if variable.split else parts() if ranks.is_root else ()


def whole_shape(variable: Variable, ranks: Ranks) -> tuple[int, ...]:
    """The shape over all ranks, which call this together."""
    if not variable.split:
        return variable.values.shape
    ends = np.max(ranks.gather([part.stop for part in variable.split]), axis=0)
    return (*ends.tolist(), *variable.values.shape[len(ends) :])
