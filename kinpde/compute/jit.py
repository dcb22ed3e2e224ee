"""The decorators of compiled code, and a disk cache that follows imports."""

import functools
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
from numba.core import caching

_njit: Any = numba.njit  # Its declared type lacks the options used here.
_PACKAGE = Path(__file__).resolve().parents[1]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an entry point. It releases the GIL and is cached on disk where that is possible."""
    compiled = _njit(function, nogil=True, error_model="numpy", **options)
    if _cache_folder() is not None and os.path.exists(function.__code__.co_filename):
        compiled._cache = _Cache(function)
    return compiled


def leaf(function: Callable[..., Any]) -> Any:
    """A kernel that other kernels call often. It cannot allocate, so it counts no references."""
    return kernel(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers. It cannot allocate, so its array views cost nothing."""
    return _njit(
        function,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )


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
def _cache_folder() -> Path | None:
    for folder in _candidate_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _source_stamp(source: Path) -> str:
    """Hash a file and all that it imports from kinpde; numba alone misses edits to the latter."""
    digest = hashlib.sha256(source.read_bytes())
    for module in re.findall(rb"^from kinpde\.([\w.]+) import", source.read_bytes(), re.MULTILINE):
        imported = _PACKAGE / f"{module.decode().replace('.', '/')}.py"
        if imported.exists():
            digest.update(_source_stamp(imported).encode())
    return digest.hexdigest()


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        # One folder per version of the source, so that installs can share a cache.
        return f"{_cache_folder()}/{self.get_source_stamp()[:16]}"

    def get_source_stamp(self) -> str:
        return _source_stamp(Path(self._py_file))


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _Cache(caching.FunctionCache):
    _impl_class = _Implementation

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk must not stop a run that writes elsewhere.
            super().save_overload(sig, data)
