"""Numerical methods as a case sees them: each file here declares the keys of a recipe, checks
them against a problem, and assembles the solver.

The files are found by themselves. They import numerical code only inside `build`, so that listing
and checking cases stays quick.
"""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

from kinpde.core.section import Section
from kinpde.domain.boundaries import kinds
from kinpde.domain.boundaries.base import Boundary
from kinpde.errors import InputError, NoticeText, refuse, suggest
from kinpde.models.base import models

if TYPE_CHECKING:
    from kinpde.compute.ranks import Ranks
    from kinpde.core.splitting import Solver
    from kinpde.initial.start import Start
    from kinpde.models.problem import Problem

_DEFAULT_METHODS = {"kinetic": "spectral", "macro": "relaxation", "particle": "alignment"}


@dataclass(frozen=True)
class Inputs:
    """What a recipe builds its solver from."""

    problem: Problem
    start: Start
    ranks: Ranks
    pair_force: Any = None

    @property
    def block(self) -> tuple[slice, ...]:
        """This rank's cells of a grid."""
        from kinpde.compute.blocks import Blocks

        return Blocks(self.problem.domain.cells, self.ranks).own


class Recipe(Section):
    """The keys of a solver file. A subclass that gives `method` a default is a method."""

    level: str
    method: str

    family: ClassVar[str]  # of models
    only: ClassVar[str] = ""  # the one model, if the method is about that model
    dimensions: ClassVar[tuple[int, ...]]
    boundaries: ClassVar[tuple[str, ...]] = ("periodic", "outflow", "reflect")
    alternative: ClassVar[str] = ""  # for several ranks, if this method cannot use them
    evolves: ClassVar[bool] = True
    takes_pair_force: ClassVar[bool] = False
    takes_any_boundary: ClassVar[bool] = False  # that has a meaning at this level
    takes_walls: ClassVar[bool] = False
    adjustable: ClassVar[tuple[str, ...]] = ("dt",)  # keys that may change while it runs

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this recipe cannot solve. Subclasses add their own limits."""
        domain = problem.domain
        names = [name for name, kind in models().items() if kind.family == self.family]
        if problem.model.name not in (names := [self.only] if self.only else names[::-1]):
            fits = " and ".join(names)
            raise refuse(
                "model.name", problem.model.name, f"does not fit this solver, which is for {fits}"
            )
        if domain.ndim not in self.dimensions:
            allowed = " or ".join(map(str, self.dimensions))
            raise refuse("domain.cells", domain.cells, f"this solver takes {allowed} axes")
        if domain.walls and not self.takes_walls:
            raise InputError("domain.walls: this solver takes no curved walls")
        for _, _, side in domain.each_side():
            self._check_side(side, problem)
        if self.evolves != (problem.time is not None):
            raise InputError(
                "time.end is missing" if self.evolves else "this solver takes no [time]"
            )
        for key, value in problem.time or ():
            if value:
                self.check_time(f"time.{key}", value, problem)

    def _check_side(self, side: Boundary, problem: Problem) -> None:
        def takes(kind: Boundary) -> bool:
            general = self.takes_any_boundary and not kind.rule and kind.serves(self.level)
            return general or kind.name in self.boundaries

        if not (takes(side) or (self.takes_any_boundary and hasattr(side, "code"))):
            allowed = [name for name, kind in kinds().items() if takes(object.__new__(kind))]
            reason = f"this solver takes {', '.join(allowed)}"
            if self.takes_any_boundary and not side.name:
                method = "crossed" if self.level == "particle" else "ghosts"
                reason = f"{type(side).__name__} needs the method {method} for this solver"
            raise refuse("domain.boundary", problem.domain.boundary, reason)

    def check_ranks(self, problem: Problem, size: int) -> None:
        """Refuse a count of ranks, above one, that this solver cannot use."""
        raise InputError(
            f"this solver is not distributed, so it cannot use {size} MPI ranks{self.alternative}. "
            "Run it without mpiexec, or spread many such runs over ranks with kinpde.sweep"
        )

    def check_time(self, key: str, time: float, problem: Problem) -> None:
        """Refuse a time that this solver cannot land on."""

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        """The keys that have no effect on this problem, each with the reason."""
        return {}

    def idle_notices(self, inputs: Inputs) -> list[NoticeText]:
        """A notice for each such key that was given a value other than its default."""
        given = self.model_dump(by_alias=True, exclude_defaults=True)
        return [
            NoticeText("unused_key", f"solver.{key} is not used, since {reason}; leave it out")
            for key, reason in self.idle_keys(inputs).items()
            if key in given
        ]

    def pinned(self, problem: Problem) -> dict[str, Any]:
        """Keys whose defaults follow the model, with the values that a running simulation has."""
        return {}

    def identity(self) -> dict[str, Any]:
        """The keys that tie a checkpoint to this recipe. Releases add defaults, so none is here."""
        return self.model_dump(exclude_defaults=True)

    def continuing(self, stored: Recipe) -> Self:
        """This recipe with the defaults of release 1.0.0, where a run stored by it has them."""
        return self

    def build(self, inputs: Inputs) -> Solver:
        """The state and its operators."""
        raise NotImplementedError


@cache
def _methods() -> dict[str, type[Recipe]]:
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for kind in vars(import_module(f"{__name__}.{module.name}")).values():
            is_recipe = isinstance(kind, type) and issubclass(kind, Recipe)
            if is_recipe and not kind.model_fields["method"].is_required():
                found[kind.model_fields["method"].default] = kind
    return found


def recipe_class(table: dict[str, Any]) -> type[Recipe]:
    """The method that a solver file names, or its level's usual one."""
    if "level" not in table and "method" not in table:
        raise InputError(f"solver.level is missing. {suggest('', _DEFAULT_METHODS)}")
    if "method" not in table and str(table.get("level")) not in _DEFAULT_METHODS:
        level = table.get("level")
        raise refuse("solver.level", level, f"unknown. {suggest(level, _DEFAULT_METHODS)}")
    method = str(table.get("method") or _DEFAULT_METHODS.get(str(table.get("level"))))
    if method not in _methods():
        raise refuse("solver.method", method, f"unknown. {suggest(method, _methods())}")
    return _methods()[method]


def all_recipe_keys() -> set[str]:
    """The keys of all methods."""
    return {key for kind in _methods().values() for key in kind.known_keys()}
