"""The commands that a folder is carrying out, so that `--resume` needs only the folder."""

import hashlib
import json
import os
import time
import tomllib
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from kinpde.errors import ForeignFile
from kinpde.store.files import make_folder, replacing
from kinpde.store.reader import Result

_FOLDER = ".commands"


@dataclass(frozen=True)
class Command:
    """Resolved runs as TOML by label, and a sweep's plan. `figure` is the stem of their figure.

    `token` is set while a forced command is unfinished; it then replaces files that lack it.
    """

    figure: str
    runs: dict[str, str]
    sweep: dict[str, Any] | None = None
    own_code: bool = False
    token: str = field(default="", compare=False)
    issued: int = field(default=0, compare=False)

    def path_in(self, folder: Path) -> Path:
        """Commands with the same labels share a file, so the later one stands."""
        key = hashlib.sha256(json.dumps(sorted(self.runs)).encode()).hexdigest()[:12]
        return folder / _FOLDER / f"{key}.json"


def remember(folder: Path, command: Command) -> None:
    """Write a command down, before it changes any result."""
    make_folder(folder)
    path = command.path_in(folder)
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        json.dump(asdict(replace(command, issued=time.time_ns())), file)
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path) -> Command | None:
    with suppress(OSError, ValueError, TypeError):
        return Command(**json.loads(path.read_text(encoding="utf-8")))
    return None


def unfinished_token(folder: Path, command: Command) -> str:
    """The token of this same command, if it was forced and then stopped."""
    known = _read(command.path_in(folder))
    return known.token if known and known == command else ""


def remembered(folder: Path) -> list[Command]:
    """A folder's commands, the latest first. A run belongs to the latest one that has its label."""
    commands = list(filter(None, map(_read, (folder / _FOLDER).glob("*.json"))))
    commands.sort(key=lambda command: -command.issued)
    found, taken = [], set[str]()
    for command in [*commands, _from_results(folder, {k for c in commands for k in c.runs})]:
        runs = {label: text for label, text in command.runs.items() if label not in taken}
        taken |= set(runs)
        if runs or (command.sweep and not command.runs):
            found.append(replace(command, runs=runs))
    return found


def _from_results(folder: Path, known: set[str]) -> Command:
    """Files that no command claims describe themselves, and the runs that were asked with them."""
    results = []
    for path in sorted(folder.glob("*.h5")):
        with suppress(ForeignFile):
            results += [] if path.stem in known else [Result(path)]
    results = [result for result in results if "companions" in result.attrs]  # not imported tracks
    texts = [text for result in results for text in json.loads(result.attrs["companions"])]
    runs = {tomllib.loads(text)["run"][0]["label"]: text for text in texts}
    runs |= {result.name: result.attrs["case"] for result in results}
    return Command(folder.resolve().name, runs)
