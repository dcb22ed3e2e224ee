"""The decorators of compiled code, and a disk cache that follows imports."""

import functools
import gc
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import extending

from kinpde.compute import compiling, numba_private
from kinpde.errors import InputError

_njit: Any = numba.njit  # Its declared type lacks the options used here.
_PACKAGE = Path(__file__).resolve().parents[1]
_COMPILED = re.compile(
    rb"^@(kernel|leaf|nested|inline|intrinsic)|llvmlite|NamedTuple", re.MULTILINE
)

if getattr(numba.config, "DISABLE_JIT", False):
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but kinpde's kernels use SIMD types that exist only when "
        "compiled; unset it for this command"
    )


class _WhileCompiling(numba_private.event.Listener):
    """Announces the wait, and pauses the collector, which would keep scanning the growing IR."""

    def __init__(self) -> None:
        self._collecting: list[bool] = []

    def on_start(self, event: Any) -> None:
        while compiling.waiting:
            compiling.waiting.pop()()
        self._collecting.append(gc.isenabled())
        gc.disable()

    def on_end(self, event: Any) -> None:
        if self._collecting.pop():
            gc.enable()


numba_private.event.register("numba:compile", _WhileCompiling())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an entry point. It releases the GIL and is cached on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy"} | numba_private.NO_C_WRAPPER
    compiled = numba_private.once_for_all_constants(_njit(function, **options))
    source = Path(function.__code__.co_filename)
    if not (source.exists() and (folder := cache_folder())):
        return compiled
    # One folder per version of the source, so that installs can share a cache.
    if numba_private.attach_cache(compiled, folder / _source_stamp(source)[:16]):
        return compiled
    with suppress(RuntimeError):  # numba found no place for its own cache.
        return _njit(function, cache=True, **options)
    return compiled


def leaf(function: Callable[..., Any]) -> Any:
    """A kernel that other kernels call often. It cannot allocate, so it counts no references."""
    return kernel(function, **numba_private.NO_ALLOCATION)


def nested(function: Callable[..., Any], **options: Any) -> Any:
    """A `leaf` that only compiled code calls."""
    private = numba_private.NO_ALLOCATION | numba_private.NO_WRAPPERS | numba_private.ONLY_LINKED
    compiled = _njit(function, error_model="numpy", **private, **options)
    return numba_private.once_for_all_constants(compiled)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers. It cannot allocate, so its array views cost nothing."""
    return nested(function, forceinline=True)


def intrinsic(function: Callable[..., Any]) -> Any:
    """numba's decorator for functions that emit LLVM code, made opaque to type checkers."""
    return extending.intrinsic(function)


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "kinpde"
    yield _PACKAGE / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "kinpde"
    if hasattr(os, "getuid"):
        with suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"kinpde-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            if private.lstat().st_uid == os.getuid():  # The cache holds code: trust only our own.
                yield private


@functools.cache
def cache_folder() -> Path | None:
    """The first place where kernels can be kept."""
    for folder in _candidate_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _source_stamp(source: Path) -> str:
    """Hash a file and the compiled code that it imports; numba alone misses edits to the latter."""
    digest = hashlib.sha256(source.read_bytes())
    for module in re.findall(rb"^from kinpde\.([\w.]+) import", source.read_bytes(), re.MULTILINE):
        imported = _PACKAGE / f"{module.decode().replace('.', '/')}.py"
        if imported.exists() and _COMPILED.search(imported.read_bytes()):
            digest.update(_source_stamp(imported).encode())
    return digest.hexdigest()
