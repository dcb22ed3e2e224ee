"""Swarming models as particles, kinetic equations and macroscopic systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0.dev0"
__all__ = ["InputError", "Notice", "Operator", "Result", "RunError", "open", "run"]

if TYPE_CHECKING:
    from kinpde.core.splitting import Operator
    from kinpde.errors import InputError, Notice, RunError
    from kinpde.runs.api import run
    from kinpde.store.reader import Result, open

_HOMES = {
    "InputError": "errors",
    "Notice": "errors",
    "RunError": "errors",
    "Operator": "core.splitting",
    "Result": "store.reader",
    "open": "store.reader",
    "run": "runs.api",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `--help` waits for no numerical library.
    if name in _HOMES:
        return getattr(import_module(f"kinpde.{_HOMES[name]}"), name)
    if name in ("coefficients", "post"):
        return import_module(f"kinpde.{name}")
    raise AttributeError(f"module 'kinpde' has no attribute {name!r}")
