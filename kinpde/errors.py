"""The errors that users see, and helpers that word them."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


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
    """A run is allowed but doubtful. One sentence gives the cause and the remedy."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped a command, and left it resumable. Commands exit with status 1."""


class Checkpointed(Interrupted):
    """All ranks agreed to stop a run, and wrote its checkpoint first."""


def give_notice(label: str, sentence: str) -> None:
    """Warn of a run. No registry is kept, so a later run with the same doubt warns again."""
    warnings.warn_explicit(f"{label}: {sentence}", Notice, "kinpde", 0, module="kinpde")


def suggest(word: object, known: Iterable[str]) -> str:
    """Name the nearest known word, if one is close, and list them all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Allowed: {', '.join(names)}"


def refuse(key: str, value: object, reason: str) -> InputError:
    """The error for one setting: its key, its value and what is allowed."""
    shown = f"{value:.12g}" if isinstance(value, float) else repr(value)
    return InputError(f"{key} = {shown}: {reason}")


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Name the file that the settings came from in any error about them."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {str(error).removeprefix(f'{origin}: ')}") from None
