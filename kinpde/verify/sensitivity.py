"""Which check catches which term: with the term off, or 10% too strong, the check must fail."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kinpde.verify.checks import Measurement, all_checks, check, small, study
from kinpde.verify.forces import EVERY_SOLVER, PARTICLES
from kinpde.verify.harness import tampering


@dataclass(frozen=True)
class Term:
    """The term is multiplied by f when each key is multiplied by f to its power.

    `off` is the factor that stands for none. It is larger where a solver refuses less.
    """

    name: str
    powers: dict[str, float]
    check: str
    solvers: Sequence[str]
    off: float = 1e-6


def _force(name: str, key: str, solvers: Sequence[str] = EVERY_SOLVER, power: float = 1) -> Term:
    return Term(f"swarm, {key}", {f"model.{key}": power}, f"forces.{name}", solvers)


_KINETIC, _MACRO = ("kinetic", "kinetic_implicit", "kinetic_explicit"), ("macro", "macro_path")
_FLIGHT = {"domain.upper": -1.0, "model.radius": -1.0}  # A smaller box is a faster flight.
_ALIGNMENT = {"model.epsilon": -1.0, "model.sigma": -1.0}
_BOTH = ("kinetic", "particles")
TERMS = [
    Term("vicsek, flight", _FLIGHT, "alignment.wave", (*_KINETIC, "particles")),
    Term("vicsek, alignment", _ALIGNMENT, "alignment.wave", (*_KINETIC, "particles")),
    Term("vicsek, noise", {"model.sigma": 1}, "alignment.wave", (*_KINETIC, "particles"), 0.15),
    Term("vicsek, radius", {"model.radius": 1}, "kinetic.nonlocal_flux", ["kinetic"]),
    Term("vicsek, radius", {"model.radius": 1}, "flocks.cell_lists", ["particles"]),
    Term(
        "potential", {"model.potential.strength": 1}, "alignment.potential", (*_MACRO, "particles")
    ),
    *(
        Term(f"macro, {c}", {f"solver.{c}": 1}, "alignment.macro_wave", _MACRO, 0.7)
        for c in ("c1", "c2", "pressure")
    ),
    *(
        Term(f"law, {key}", {f"model.{key}": 1}, "laws.smooth_waves", ["kinetic"], 0.3)
        for key in ("rate", "sigma", "speed", "spin", "tumble", "potential.value")
    ),
    *(
        Term(f"law, {key}", {f"model.{key}": 1}, "laws.free_agents", ["particles"])
        for key in ("sigma", "speed", "spin", "tumble")
    ),
    Term("law, rate", {"model.rate": 1}, "laws.known_values", ["particles"]),
    *(
        Term(f"law, {key}", {f"model.{key}": 1}, "laws.macroscopic_limit", ["macro"], 0.5)
        for key in ("rate", "speed", "tumble", "potential.value")
    ),
    Term("sphere, flight", _FLIGHT, "sphere.smooth_waves", ["kinetic"]),
    Term("sphere, alignment", _ALIGNMENT, "sphere.smooth_waves", ["kinetic"]),
    Term("sphere, noise", {"model.sigma": 1}, "sphere.smooth_waves", ["kinetic"], 0.5),
    Term("sphere, potential", {"model.potential.value": 1}, "sphere.macroscopic_limit", ["macro"]),
    Term("sphere, rate", {"model.rate": 1}, "sphere.particles", ["particles"]),
    Term("ptwa, flight", _FLIGHT, "curvature.free_flight", _BOTH),
    Term("ptwa, turning", {"model.epsilon": -1}, "curvature.free_flight", _BOTH),
    Term("ptwa, steering", {"model.lam": 1}, "curvature.relaxation", _BOTH, 0.1),
    Term("ptwa, noise", {"model.alpha": 0.5}, "curvature.relaxation", _BOTH, 0.3),
    Term("discrete, flight", {"model.speed": 1}, "discrete.one_step", ["discrete"]),
    Term("discrete, radius", {"model.radius": 1}, "discrete.one_step", ["discrete"]),
    Term("discrete, leaders", {"model.leaders.visual_range": 1}, "discrete.one_step", ["discrete"]),
    Term("discrete, noise", {"model.noise": 1}, "discrete.polarisation", ["discrete"]),
    _force("cucker_smale", "cucker_smale.strength"),
    # This term has no strength of its own, so its reach stands for one.
    Term(
        "swarm, motsch_tadmor",
        {"model.motsch_tadmor.scale": 1},
        "forces.motsch_tadmor",
        EVERY_SOLVER,
        0.1,
    ),
    _force("morse_attraction", "morse.attraction"),
    _force("morse_repulsion", "morse.repulsion"),
    _force("repulsion", "zones.repulsion"),
    _force("alignment", "zones.alignment"),
    _force("attraction", "zones.attraction"),
    _force("cone", "cone.p1"),
    _force("propulsion", "propulsion.a"),
    _force("propulsion", "propulsion.b"),
    _force("noise", "noise"),
    _force("roost", "roost.strength", PARTICLES),
    _force("leaders_propulsion", "leaders.propulsion", PARTICLES),
    _force("leaders_source", "leaders.source_strength", PARTICLES),
    _force("leaders_centre", "leaders.centre_strength", PARTICLES),
    _force("switching", "leaders.switching.to_leader", PARTICLES),
    _force("switching", "leaders.switching.to_follower", PARTICLES),
]


def unnoticed(term: Term, factor: float) -> list[str]:
    """The solvers in which the term's check still passes with the term times `factor`."""
    (named,) = (found for found in all_checks() if found.name == term.check)
    with tampering(term.solvers, {key: factor**power for key, power in term.powers.items()}):
        failed = [found.what for found in named.measure() if not found.passed]
    if len(term.solvers) == 1:
        return [] if failed else list(term.solvers)
    return [
        name for name in term.solvers if not any(what.startswith(f"{name}:") for what in failed)
    ]


def _measure(terms: list[Term]) -> Iterator[Measurement]:
    for term in terms:
        missed = unnoticed(term, term.off) + unnoticed(term, 1.1)
        what = f"{term.name}, by {term.check}" + f": missed in {', '.join(missed)}" * bool(missed)
        yield small(what, len(missed), 0)


_QUICK = ("discrete.one_step", "alignment.macro_wave", "forces.morse_attraction", "forces.roost")


@check
def some_terms() -> Iterator[Measurement]:
    yield from _measure([term for term in TERMS if term.check in _QUICK])


@study
def other_terms() -> Iterator[Measurement]:
    yield from _measure([term for term in TERMS if term.check not in _QUICK])
