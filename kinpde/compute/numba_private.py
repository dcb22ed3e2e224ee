"""Every name that kinpde takes from below numba's documented surface.

The patches below only save time. They apply to the releases of numba that they were tested with,
and only if the names that they replace exist. Otherwise kernels compile and cache as numba does by
itself, with the same results.
"""

import hashlib
import pickle
import sys
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import cgutils, codegen, compiler, event
from numba.core.errors import NumbaError
from numba.core.typing.templates import AbstractTemplate, infer_global

__all__ = ["AbstractTemplate", "NumbaError", "cgutils", "event", "infer_global"]

_NEWEST_TESTED = (0, 68)
_IS_TESTED = tuple(map(int, numba.__version__.split(".")[:2])) <= _NEWEST_TESTED

# Options of numba.njit: no reference counts, and no wrappers for calls from Python or C.
NO_ALLOCATION = {"_nrt": False}
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_WRAPPERS = {"no_cpython_wrapper": True} | NO_C_WRAPPER


def target_features() -> str:
    """Those of the processor that numba compiles for, which the user may have chosen."""
    chosen = getattr(numba.config, "CPU_FEATURES", None)
    return codegen.get_host_cpu_features() if chosen is None else chosen


def once_for_all_constants(compiled: Any) -> Any:
    """numba would compile a function again for each constant that a caller passes."""
    if _IS_TESTED and (typed := getattr(compiled, "get_call_template", None)):
        compiled.get_call_template = lambda args, kws: typed(
            tuple(map(numba.types.unliteral, args)), kws
        )
    return compiled


class _Files:
    """One checked file for each signature. numba's share an index, which ranks would race for."""

    def __init__(self, folder: Path, name: str, dumps: Callable[[Any], bytes]) -> None:
        self._folder, self._name, self._dumps = folder, name, dumps

    def _path(self, key: Any) -> Path:
        versions = numba.__version__, sys.version_info[:2], sys.modules["numpy"].__version__
        digest = hashlib.sha256(repr((key, versions)).encode()).hexdigest()[:20]
        return self._folder / f"{self._name}-{digest}.nbc"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        if zlib.crc32(content[4:]).to_bytes(4) != content[:4]:
            return None
        stored, data = pickle.loads(content[4:])
        return data if stored == key else None

    def save(self, key: Any, data: Any) -> None:
        content, draft = self._dumps((key, data)), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(zlib.crc32(content).to_bytes(4) + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        pass


def attach_cache(compiled: Any, folder: Path) -> bool:
    """Cache a compiled function in a folder. False if this numba has no such hook."""
    if not _IS_TESTED:
        return False
    try:
        from numba.core import caching, serialize

        class Locator(caching.InTreeCacheLocator):
            def get_cache_path(self) -> str:
                return str(folder)

        class Implementation(caching.CompileResultCacheImpl):
            _locator_classes = [Locator]

        class Cache(caching.FunctionCache):
            _impl_class = Implementation

            def load_overload(self, sig: Any, target_context: Any) -> Any:
                with suppress(Exception):  # A missing or bad entry only means compiling again.
                    return super().load_overload(sig, target_context)

            def save_overload(self, sig: Any, data: Any) -> None:
                with suppress(OSError):  # A full disk must not stop a run that writes elsewhere.
                    super().save_overload(sig, data)

        function = compiled.py_func
        cache = Cache(function)
        assert cache._cache_file and compiled._cache
        name = f"{function.__module__}.{function.__name__}"
        cache._cache_file = _Files(folder, name, serialize.dumps)
    except (ImportError, AttributeError, TypeError, RuntimeError):
        return False
    compiled._cache = cache
    return True


def _unfinished(generator: Any, name: str) -> Any:
    """A library that is neither optimised nor turned into machine code, and can only be linked."""
    from llvmlite import binding

    library = generator.create_library(name)

    def finish() -> None:
        library._finalize_dynamic_globals()
        # numba writes the function's environment to this global, so it alone must exist.
        names = (item.name for item in library._final_module.global_variables)
        lines = (f'@"{name}" = common global i64 0' for name in names if "NumbaEnv" in name)
        (stub := generator.create_library(name)).add_llvm_module(
            binding.parse_assembly("\n".join(lines))
        )
        stub._finalize_final_module()
        library._finalized, library._stub = True, stub

    library._optimize_final_module, library._finalize_final_module = lambda: None, finish
    return library


class _ForLinking(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _unfinished(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


# A helper is optimised inside each kernel that calls it. Doing so beforehand as well, at every
# level of nesting, would take a third of all compiling.
_HOOKS = "_finalize_dynamic_globals", "_optimize_final_module", "_finalize_final_module"
_HAS_HOOKS = all(hasattr(getattr(codegen, "CPUCodeLibrary", None), hook) for hook in _HOOKS)
ONLY_LINKED = {"pipeline_class": _ForLinking} if _IS_TESTED and _HAS_HOOKS else {}
