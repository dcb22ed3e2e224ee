"""A file that HDF5 writes through, and that changes all at once or not at all.

New bytes go past the committed end, where no reader looks. Changes to committed bytes wait in
memory. `commit` writes them to a journal, then into the file, then removes the journal; a reader
lays a surviving journal over the file. HDF5 never sees a full disk, which it does not survive, and
takes no lock, so readers and the writer cannot block each other.
"""

import io
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

_ENTRY = struct.Struct("<QQ")  # offset and length of a patch
_METADATA_BYTES = 2**16


def journal_of(path: Path) -> Path:
    """Where the changes to a file wait while they are being made."""
    return path.with_name(f"{path.name}.journal")


def sync_folder(folder: Path) -> None:
    """Bring a folder's names to the disk, where the system has a way to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Transaction(io.RawIOBase):
    """A file object for `h5py.File`, opened to read ("r"), update ("r+") or create ("w+")."""

    def __init__(self, path: Path, mode: Literal["r", "r+", "w+"]) -> None:
        self._journal, self._position = journal_of(path), 0
        self._patches = [] if mode == "w+" else _read_journal(self._journal)
        # Rewriting a journal that is being applied would put the half-patched file at risk.
        self._journalled = bool(self._patches)
        self._file = io.FileIO(path, mode)
        self._size = self._committed = os.fstat(self._file.fileno()).st_size
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, start, filled = memoryview(buffer).cast("B"), self._position, 0
        self._file.seek(start)
        while filled < len(view) and (count := self._file.readinto(view[filled:])):
            filled += count
        view[filled:] = bytes(len(view) - filled)
        for offset, data in self._patches:
            low, high = max(offset, start), min(offset + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        old = min(len(view), max(0, self._committed - start))
        if not self.failure:
            try:
                self._write_at(start + old, view[old:])
            except OSError as error:
                self.failure = error
        if self.failure and len(view) <= _METADATA_BYTES:
            old = len(view)  # HDF5 may read its metadata back before it closes.
        if old:
            self._patches.append((start, bytes(view[:old])))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = max(self._size, size or 0)  # Never shrink under a reader.
        return self._size

    def commit(self, durable: bool = False) -> None:
        """Make all writes so far part of the file, or raise and leave it as it was.

        If `durable`, each stage reaches the disk before the next begins, so that a power cut at any
        moment also leaves the old or the new file.
        """
        try:
            if self.failure:
                raise self.failure
            self._file.truncate(self._size)
            if durable:
                os.fsync(self._file.fileno())
            if self._patches and not self._journalled:
                self._write_journal(durable)
        except OSError as error:
            self.failure = error
            with suppress(OSError):
                self._file.truncate(self._committed)
                if not self._journalled:
                    self._journal.unlink()
            raise
        # The superblock, which gives the file's length, goes first for readers with no journal.
        for offset, data in sorted(self._patches, key=lambda patch: patch[0] > 0):
            self._write_at(offset, memoryview(data))
        if durable and self._patches:
            os.fsync(self._file.fileno())
        self._journal.unlink(missing_ok=True)
        self._patches, self._committed, self._journalled = [], self._size, False

    def _write_journal(self, durable: bool) -> None:
        record = b"".join(_ENTRY.pack(at, len(data)) + data for at, data in self._patches)
        with self._journal.open("wb") as journal:
            journal.write(zlib.crc32(record).to_bytes(4) + record)
            if durable:
                journal.flush()
                os.fsync(journal.fileno())
        if durable:
            sync_folder(self._journal.parent)

    def rename(self, path: Path) -> None:
        """Move the file, replacing what is there. Windows moves only closed files."""
        self._file.close()
        os.replace(self._file.name, path)
        self._file, self._journal = io.FileIO(path, "r+"), journal_of(path)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()

    def _write_at(self, offset: int, view: memoryview) -> None:
        self._file.seek(offset)
        while view:
            view = view[self._file.write(view) :]


def _read_journal(journal: Path) -> list[tuple[int, bytes]]:
    """The patches of a commit that was cut short. An incomplete journal changed nothing."""
    try:
        content = journal.read_bytes()
    except FileNotFoundError:
        return []
    patches: list[tuple[int, bytes]] = []
    at = 4
    whole = zlib.crc32(content[4:]).to_bytes(4) == content[:4]
    while whole and at < len(content):
        offset, length = _ENTRY.unpack_from(content, at)
        at += _ENTRY.size + length
        patches.append((offset, content[at - length : at]))
    return patches
