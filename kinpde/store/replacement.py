"""New results wait in a folder of their own until all are whole, and only then replace the old."""

from contextlib import suppress
from pathlib import Path

from kinpde.errors import InputError
from kinpde.store.checkpoint import checkpoint_of
from kinpde.store.files import recover
from kinpde.store.reader import Result
from kinpde.store.transaction import journal_of, sync_folder

_PREFIX = "replacing-"


def waiting_place(path: Path, token: str) -> Path:
    """Where the command of this token writes what will replace `path`."""
    return path.parent / f"{_PREFIX}{token}" / path.name


def is_from(path: Path, token: str) -> bool:
    """Whether the command of this token wrote the file."""
    with suppress(InputError):
        return Result(path).attrs.get("command") == token
    return False


def discard_abandoned(path: Path, token: str) -> None:
    """Remove what other commands had begun in place of this file."""
    for folder in path.parent.glob(f"{_PREFIX}*"):
        if folder.is_dir() and folder != waiting_place(path, token).parent:
            for file in (folder / path.name, checkpoint_of(folder / path.name)):
                for ending in ("", ".new", ".journal"):
                    file.with_name(file.name + ending).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()


def promote(path: Path, token: str) -> None:
    """Move a whole result over the old one. Repeating this finishes a move that was cut short."""
    new = waiting_place(path, token)
    if new.exists():
        recover(new)
        with suppress(OSError):  # The old file may be damaged; it is about to go.
            recover(path)
        for old in (journal_of(path), checkpoint_of(path)):
            old.unlink(missing_ok=True)
        new.replace(path)
    if checkpoint_of(new).exists():
        checkpoint_of(new).replace(checkpoint_of(path))
    sync_folder(path.parent)
    with suppress(OSError):  # Other results may still wait there.
        new.parent.rmdir()
