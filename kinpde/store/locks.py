"""Keeping other runs away from a file, by a lock that dies with its process."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kinpde.errors import InputError, NoticeText

UNLOCKED = NoticeText(
    "no_locks",
    "this file system takes no locks, so nothing stops a second run from writing the same file; "
    "give each command its own --out",
)


@contextmanager
def exclusive(path: Path) -> Iterator[bool]:
    """Refuse a file that another run holds. Yields False where there are no locks to take."""
    descriptor = os.open(path.with_name(f".{path.name}.lock"), os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            locked = _lock(descriptor)
        except (BlockingIOError, PermissionError):
            raise InputError(f"{path}: another run is writing this file") from None
        yield locked
    finally:
        os.close(descriptor)


def _lock(descriptor: int) -> bool:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        return True
    import fcntl

    # Some Lustre and NFS mounts have only the second kind. A marker file would outlive a kill.
    for lock in (fcntl.flock, fcntl.lockf):
        try:
            lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise
        else:
            return True
    return False
