"""What each scheme supports. Refusals, `case --list`, the manual and the pairwise test read this.

A case `uses` some rows. A scheme takes the case if it stands in each of them, and no two clash.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from kinpde.domain.boundaries import kinds
from kinpde.domain.box import Domain
from kinpde.errors import InputError, shown
from kinpde.models.base import Use


class Scheme(NamedTuple):
    """A column of the table: the shipped `solvers` that share it, and the rows that they set."""

    solvers: tuple[str, ...]
    shipped_with: tuple[str, ...] = ()


class Row(NamedTuple):
    """The `schemes` that take a feature, and the `reason` why the others do not.

    `apart` holds a different reason for some of those others.
    """

    schemes: str
    reason: str = ""
    apart: Mapping[str, str] = {}

    def takes(self, scheme: str) -> bool:
        """Whether a scheme is among them."""
        return scheme in self.schemes.split()


class Clash(NamedTuple):
    """Two rows that cannot be used together, in all schemes or in some."""

    first: str
    second: str
    reason: str
    schemes: str = ""

    def binds(self, scheme: str) -> bool:
        """Whether it holds in a scheme."""
        return not self.schemes or scheme in self.schemes.split()


SCHEMES = {
    "kinetic": Scheme(("kinetic",)),
    "kinetic_fourier": Scheme(("kinetic_fourier",)),
    "published": Scheme(("kinetic_implicit", "kinetic_explicit"), ("upwind transport",)),
    "macro": Scheme(("macro",)),
    "macro_path": Scheme(("macro_path",)),
    "particles": Scheme(("particles",)),
    "gci": Scheme(("gci",)),
    "discrete": Scheme(("discrete",)),
    "mean_field_grid": Scheme(("mean_field_grid",)),
    "pairs": Scheme(("direct", "mean_field_mc", "nanbu", "nanbu_symmetric")),
    "bird": Scheme(("bird",)),
    "topological": Scheme(("topological_direct", "topological_nanbu")),
}

_GENERAL = "kinetic particles"
_ANY_LAW = f"{_GENERAL} kinetic_fourier"
_CLOSURES = f"{_ANY_LAW} macro macro_path"
_ALIGNING = f"{_CLOSURES} published"
_ANY_SIDES = f"{_GENERAL} published macro macro_path"
_PERIODIC = {"kinetic_fourier": "Fourier modes need a periodic box without walls"}
_AGENTS = "pairs bird topological"
_SWARMS = f"{_AGENTS} mean_field_grid"
_PLAIN_ONLY = "the published schemes are written for the plain model"
_NO_CLOSURE = "has no macroscopic system in density and direction"
_PUBLISHED = {"published": _PLAIN_ONLY}
_SWEEP = "without mpiexec, or spread many such runs over ranks with kinpde.sweep"

ROWS = {
    # Models and their terms
    "the alignment models": Row(f"{_ALIGNING} gci"),
    "the discrete models": Row("discrete"),
    "the swarm models": Row(_SWARMS),
    "a torque on the heading": Row(_ALIGNING, "it studies curvature control"),
    "sigma": Row(f"{_ALIGNING} gci"),
    "rate": Row(_CLOSURES, _PLAIN_ONLY),
    "speed": Row(_CLOSURES, _PLAIN_ONLY),
    "tumble": Row(_CLOSURES, _PLAIN_ONLY),
    "potential": Row(f"{_CLOSURES} gci", _PLAIN_ONLY),
    "a formula law": Row(_CLOSURES, _PLAIN_ONLY),
    "a speed that varies by cell": Row(_CLOSURES, _PLAIN_ONLY),
    "a law in place or time": Row(
        _ANY_LAW, f"a law that depends on the time or place {_NO_CLOSURE}", _PUBLISHED
    ),
    "symmetry": Row(_ANY_LAW, f"such a law {_NO_CLOSURE}", _PUBLISHED),
    "spin": Row(_ANY_LAW, f"such a law {_NO_CLOSURE}", _PUBLISHED),
    "no alignment": Row(_ANY_LAW, f"such a law {_NO_CLOSURE}", _PUBLISHED),
    "curvature control": Row(f"{_CLOSURES} gci", _PLAIN_ONLY),
    "another torque": Row(_CLOSURES, _PLAIN_ONLY),
    "three components": Row(f"{_ANY_LAW} macro", "it works with one angle"),
    "the limit ε = 0": Row(
        "kinetic macro macro_path gci",
        "particles have no such limit",
        {
            "published": "the published schemes have no such limit",
            "kinetic_fourier": "its steps shrink with ε",
        },
    ),
    "all others as partners": Row("pairs bird mean_field_grid", "it needs topological partners"),
    "topological partners": Row("topological"),
    "leaders of a swarm": Row(_AGENTS, "leaders are single agents"),
    "switching by a target": Row("topological", "it needs topological partners"),
    "leaders that see the whole swarm": Row(_AGENTS),
    "a pair force in Python": Row(_AGENTS),
    # Domains
    "no axes": Row(f"{_GENERAL} published gci"),
    "one axis": Row(f"{_ALIGNING} {_SWARMS}"),
    "two axes": Row(f"{_ALIGNING} {_AGENTS} discrete"),
    "three axes": Row(f"{_ANY_LAW} macro {_AGENTS}"),
    "periodic sides": Row(f"{_ALIGNING} discrete pairs bird mean_field_grid"),
    "reflect sides": Row(f"{_ANY_SIDES} {_SWARMS} discrete", apart=_PERIODIC),
    "diffuse sides": Row(f"{_GENERAL} published discrete pairs bird", apart=_PERIODIC),
    "outflow sides": Row(_ANY_SIDES, apart=_PERIODIC),
    "absorb sides": Row(_ANY_SIDES, apart=_PERIODIC),
    "inflow sides": Row(_ANY_SIDES, apart=_PERIODIC),
    "unbounded sides": Row(_SWARMS),
    "sides of your own": Row(_ANY_SIDES, apart=_PERIODIC),
    "walls": Row(f"{_GENERAL} published macro discrete {_AGENTS}", apart=_PERIODIC),
    "diffuse walls": Row(
        f"{_GENERAL} published discrete {_AGENTS}", "the macroscopic system slips along any wall"
    ),
    # Keys of solvers, and how they are run
    "upwind transport": Row("kinetic published"),
    "a non-local mean": Row("kinetic kinetic_fourier", "the published schemes are local"),
    "no projection": Row("published", "the exponential step always projects"),
    "given coefficients": Row("macro macro_path"),
    "several ranks": Row(
        f"{_ANY_SIDES} mean_field_grid pairs topological",
        f"it is not distributed. Run it {_SWEEP}",
        {
            "bird": "its pairs meet one after another. Use nanbu_symmetric there",
            "discrete": f"leaders choose their followers one after another. Run it {_SWEEP}",
        },
    ),
}

_PLANAR = "that is a model in the plane"
_PLAIN_GRID = "that scheme is for a plain grid and one angle; leave out solver.transport"
CLASHES = [
    Clash("spin", "three components", "a spin has no axis to turn about on the sphere"),
    Clash("symmetry", "three components", "nematic order is offered only with two components"),
    Clash("curvature control", "three components", "curvature control is a model in the plane"),
    Clash("walls", "three components", "curved walls are offered only with model.components = 2"),
    Clash("another torque", "three components", _PLANAR),
    Clash("upwind transport", "three components", _PLAIN_GRID),
    Clash("upwind transport", "a speed that varies by cell", _PLAIN_GRID),
    Clash("upwind transport", "walls", _PLAIN_GRID),
    Clash("upwind transport", "diffuse sides", _PLAIN_GRID),
    Clash("given coefficients", "a formula law", "this law has its own at each density"),
    Clash(
        "walls", "sides of your own", "particles meet walls only beside kinpde's sides", "particles"
    ),
    Clash("diffuse sides", "one axis", "a swarm takes diffuse only in the plane", _AGENTS),
    Clash("diffuse sides", "three axes", "a swarm takes diffuse only in the plane", _AGENTS),
    Clash(
        "periodic sides",
        "leaders that see the whole swarm",
        "the leaders' centre of mass and concentrations do not wrap round periodic sides",
    ),
    Clash(
        "several ranks",
        "no axes",
        f"a problem without space is not distributed. Run it {_SWEEP}",
    ),
]

_AXES = ("no axes", "one axis", "two axes", "three axes")


def domain_uses(domain: Domain) -> Iterator[Use]:
    """The rows that a domain needs."""
    yield Use(_AXES[domain.ndim], "domain.cells", domain.cells)
    for _, _, side in domain.each_side():
        row = f"{side.name} sides"
        is_shipped = row in ROWS and type(side) is kinds().get(side.name)
        yield Use(row if is_shipped else "sides of your own", "domain.boundary", domain.boundary)
    for number, wall in enumerate(domain.walls or ()):
        yield Use("walls", f"domain.walls.{number}.shape", wall.shape)
        if wall.kind == "diffuse":
            yield Use("diffuse walls", f"domain.walls.{number}.kind", wall.kind)


def require(scheme: str, uses: Iterable[Use], selected_by: str) -> None:
    """Refuse what a scheme does not take. `selected_by` is the setting that chose the scheme."""
    uses = list(uses)
    problem = _first_problem(scheme, uses, selected_by)
    if problem:
        raise InputError(f"{problem}; {_alternatives(uses)}")


def _first_problem(scheme: str, uses: list[Use], selected_by: str) -> str | None:
    by_row = {use.row: use for use in reversed(uses)}
    for clash in CLASHES:
        if clash.binds(scheme) and {clash.first, clash.second} <= by_row.keys():
            first = _setting(by_row[clash.first])
            return f"{first}: does not fit {_setting(by_row[clash.second])}, since {clash.reason}"
    for use in uses:
        row = ROWS.get(use.row, Row("", "the support table has no row for it"))
        if not row.takes(scheme):
            reason = row.apart.get(scheme, row.reason)
            problem = f"{_setting(use)}: does not fit {selected_by}"
            return f"{problem}, since {reason}" if reason else problem
    return None


def _setting(use: Use) -> str:
    return use.key if use.value is None else f"{use.key} = {shown(use.value)}"


def _alternatives(uses: list[Use]) -> str:
    """Other solvers come with their own keys, so those of this one do not count."""
    posed = [use for use in uses if not use.key.startswith("solver.")]
    names: list[str] = []
    for scheme, column in SCHEMES.items():
        shipped_with = [Use(row, "", None) for row in column.shipped_with]
        if not _first_problem(scheme, posed + shipped_with, ""):
            names += column.solvers
    if not names:
        return "no solver takes this problem as it stands"
    return f"use the solver {' or '.join(names)}"
