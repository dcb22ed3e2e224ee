"""Tables of settings: finding and reading them, overriding keys, and wording their errors."""

import copy
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.core.code import Code
from kinpde.core.section import Section, dumped
from kinpde.domain.boundaries import as_setting
from kinpde.domain.boundaries.base import Boundary
from kinpde.errors import InputError, blaming, suggest
from kinpde.store.text import read_text

Table = dict[str, Any]
_TAGS = ("name", "kind", "shape")  # keys that decide which other keys a table has
_DEEPEST = 32  # levels of arrays and tables
_KEY_PARTS = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)')\s*(?:\.|$)|([^.]*)(?:\.|$)""")


def shipped(kind: str) -> dict[str, Path]:
    """The shipped files of a kind, "case" or "solver", by name."""
    package = Path(__file__).resolve().parents[1]
    inside = package / f"{kind}s"  # where a wheel puts them
    folder = inside if inside.is_dir() else package.parent / f"{kind}s"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(kind: str, name: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """The file that a name stands for: a shipped one, or a path from `folder`."""
    known, path = shipped(kind), folder / os.path.expanduser(name)
    if isinstance(name, str) and name in known:
        return known[name]
    if path.is_file():
        return path
    if path.suffix.lower() == ".toml" or len(Path(name).parts) > 1:
        raise InputError(f"{path}: there is no such {kind} file")
    raise InputError(f"unknown {kind} {str(name)!r}. {suggest(name, known)}, or a .toml file")


def read_table(path: Path) -> Table:
    """Parse a TOML file."""
    text = read_text(path)
    try:
        with blaming(str(path)):
            return _parsed(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {text.splitlines()[int(line[1]) - 1].strip()!r}" if line else ""
        raise InputError(f"{path}: is not valid TOML: {error}{quoted}") from None


def _parsed(text: str) -> Table:
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"arrays or tables are nested more than {_DEEPEST} deep") from None
    _refuse_deep(table)
    return table


def _refuse_deep(value: Any, key: str = "", depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise InputError(f"{key[:60]}: arrays or tables are nested more than {_DEEPEST} deep")
    if isinstance(value, Mapping):
        for name, item in value.items():
            _refuse_deep(item, f"{key}.{name}" if key else str(name), depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            _refuse_deep(item, key, depth + 1)


def _parts(key: str) -> list[str]:
    """The names in a dotted key. One in quotation marks may hold dots."""
    found = [match for match in _KEY_PARTS.finditer(key) if match[0]]
    parts = [match[match.lastindex or 0] for match in found] or [""]
    if key.endswith("."):
        parts.append("")
    return parts


def parse_value(text: str) -> Any:
    """A TOML value; a bare word is a string."""
    try:
        return _parsed(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def split_assignment(text: str) -> tuple[str, str]:
    """KEY=VALUE as (key, the value's text)."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"{text!r} should be KEY=VALUE, such as model.sigma=0.3")
    return key.strip(), value


def parse_assignments(texts: list[str]) -> Table:
    """Several KEY=VALUE, with TOML values."""
    changes = {}
    for key, text in map(split_assignment, texts):
        with blaming(key):
            changes[key] = parse_value(text)
    return changes


def overridden(table: Table, changes: Mapping[str, Any]) -> Table:
    """A copy with dotted keys set.

    Tables merge, unless the new one is of another kind. A number picks an item of a list. None
    removes a key, and so does `false` in place of a table.
    """
    table = copy.deepcopy(table)
    for key, value in changes.items():
        path = _parts(key)
        _refuse_deep(value, key, len(path))
        _assign(table, path, _plain(value), key)
    return table


def _assign(holder: Any, path: list[str], value: Any, key: str) -> None:
    step: Any = path[0]
    if isinstance(holder, list) and step.isdigit() and int(step) < len(holder):
        step, old = int(step), holder[int(step)]
    elif isinstance(holder, dict):
        old = holder.get(step)
    else:
        raise InputError(f"{key}: cannot be set, since {holder!r} has no entry {step!r}")
    if step == "columns" and len(path) > 2:  # The name of a column may hold dots.
        path = [step, ".".join(path[1:])]
    if len(path) > 1:
        if old is None:
            holder[step] = {}
        _assign(holder[step], path[1:], value, key)
    elif value is None or (value is False and isinstance(old, dict)):
        if old is not None:
            del holder[step]
    elif isinstance(value, dict):
        if not isinstance(old, dict) or any(value.get(t, old.get(t)) != old.get(t) for t in _TAGS):
            holder[step] = {}
        for inner, item in value.items():
            inner_path = [inner] if step == "columns" else _parts(inner)
            _refuse_deep(item, key, len(inner_path))
            _assign(holder[step], inner_path, item, f"{key}.{inner}")
    else:
        holder[step] = value


def _plain(value: Any) -> Any:
    """Python objects as the types of TOML."""
    if isinstance(value, Section):
        _refuse_own_behaviour(type(value))
        return dumped(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Boundary):
        return as_setting(value)
    if callable(value):
        return Code.of(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _refuse_own_behaviour(kind: type[Section]) -> None:
    """A case holds only the keys of an object, so a subclass's own methods would be lost."""
    base = next(cls for cls in kind.__mro__ if cls.__module__.startswith("kinpde."))
    for cls in kind.__mro__[: kind.__mro__.index(base)]:
        for name in vars(cls):
            if hasattr(base, name) and not name.startswith(("__", "model_", "_abc")):
                raise InputError(
                    f"{kind.__name__} overrides {base.__name__}.{name}, but a run takes only the "
                    "keys of this object; write the change as a formula or a function in those "
                    "keys, or as a kinpde.Operator"
                )


def flattened(table: Mapping[str, Any], prefix: str = "") -> Table:
    """Nested tables as dotted keys."""
    flat: Table = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping) and value
        flat |= flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat
