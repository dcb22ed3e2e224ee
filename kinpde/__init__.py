"""Swarming models as particles, kinetic equations and macroscopic systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.2.0"

if TYPE_CHECKING:
    from kinpde.analysis.branches import equilibria
    from kinpde.analysis.growth import stability
    from kinpde.core.splitting import Operator
    from kinpde.diagnostics.own import Diagnostic
    from kinpde.domain.boundaries.base import Boundary
    from kinpde.domain.box import Domain
    from kinpde.errors import InputError, Notice, RunError
    from kinpde.models.discrete import DiscreteVicsek
    from kinpde.models.ptwa import Ptwa
    from kinpde.models.swarm import Swarm
    from kinpde.models.vicsek import Vicsek
    from kinpde.runs.api import run
    from kinpde.runs.simulation import Simulation
    from kinpde.store.reader import Result, open

__all__ = [
    "Boundary", "Diagnostic", "DiscreteVicsek", "Domain", "InputError", "Notice", "Operator",
    "Ptwa", "Result", "RunError", "Simulation", "Swarm", "Vicsek", "equilibria", "open", "run",
    "stability",
]  # fmt: skip
_HOMES = {
    "Boundary": "domain.boundaries.base",
    "Diagnostic": "diagnostics.own",
    "DiscreteVicsek": "models.discrete",
    "Domain": "domain.box",
    "InputError": "errors",
    "Notice": "errors",
    "Operator": "core.splitting",
    "Ptwa": "models.ptwa",
    "Result": "store.reader",
    "RunError": "errors",
    "Simulation": "runs.simulation",
    "Swarm": "models.swarm",
    "Vicsek": "models.vicsek",
    "equilibria": "analysis.branches",
    "stability": "analysis.growth",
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


def __dir__() -> list[str]:
    return [*__all__, "coefficients", "post"]
