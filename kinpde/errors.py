"""The errors that users see, and helpers that word them."""

import difflib
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self


class InputError(ValueError):
    """A setting or a file cannot be used. Commands exit with status 2."""


class ForeignFile(InputError):
    """A file is not the result of a run."""


class RunError(RuntimeError):
    """A run stopped before its end. Commands exit with status 1."""


class Fault(RunError):
    """The solution went wrong. `failure` says how, when and where.

    After `Simulation.record`, `result` holds the good frames.
    """

    result: object = None

    def __init__(self, failure: str, message: str | None = None) -> None:
        super().__init__(message or f"the solution is {failure}")
        self.failure = failure


class Notice(UserWarning):
    """A run is allowed but doubtful. One sentence gives the cause and the remedy.

    `code` is a word for the kind of notice. It stays the same in later releases.
    """

    code: str = ""


class NoticeText(str):
    """The sentence of a notice, which carries its `code`."""

    code: str

    def __new__(cls, code: str, sentence: str) -> Self:
        text = super().__new__(cls, sentence)
        text.code = code
        return text

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


class Interrupted(KeyboardInterrupt):
    """A signal stopped a command, and left it resumable. Commands exit with status 1."""


class Checkpointed(Interrupted):
    """All ranks agreed to stop a run, and wrote its checkpoint first."""


def notice_attributes(notices: Sequence[NoticeText]) -> dict[str, str]:
    """Notices as a result file holds them."""
    codes = [text.code for text in notices]
    return {"notices": json.dumps(notices), "notice_codes": json.dumps(codes)}


def give_notice(label: str, text: NoticeText) -> None:
    """Warn of a run. No registry is kept, so a later run with the same notice warns again."""
    notice = Notice(f"{label}: {text}")
    notice.code = text.code
    warnings.warn_explicit(notice, Notice, "kinpde", 0, module="kinpde")


def suggest(word: object, known: Iterable[str]) -> str:
    """Name the nearest known word, if one is close, and list them all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Allowed: {', '.join(names)}"


def refuse(key: str, value: object, reason: str) -> InputError:
    """The error for one setting: its key, its value and what is allowed."""
    return InputError(f"{key} = {shown(value)}: {reason}")


def shown(value: object) -> str:
    """A setting's value as messages write it."""
    return f"{value:.12g}" if isinstance(value, float) else repr(value)


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Name the file that the settings came from in any error about them."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {str(error).removeprefix(f'{origin}: ')}") from None


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Name the file in an error of the system that has none, such as that of a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise
