"""The panels that a figure can have, and which results each one suits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from kinpde.errors import refuse, suggest
from kinpde.post import agents, curves, maps
from kinpde.post.symbols import symbol
from kinpde.store.reader import Result

SERIES = "diagnostics/"
CurveOf = Callable[[Result, int], curves.Curve]


@dataclass(frozen=True)
class Overlay:
    """One curve for each run that has the dataset `needs`, and perhaps a known law."""

    curve: CurveOf
    needs: str
    xlabel: str
    ylabel: str
    law: tuple[str, CurveOf] | None = None
    timed: bool = True  # whether it shows one moment


@dataclass(frozen=True)
class Map:
    """One picture for each run that has the dataset `needs`, and no axis `lacks`."""

    draw: Callable[..., object]
    needs: str
    lacks: str = ""
    needs_too: str = "time"


_PANELS: dict[str, Overlay | Map] = {
    "density": Overlay(curves.density, "x", "$x$", "density $ρ$"),
    "angle": Overlay(curves.angle, "x", "$x$", "angle $θ$"),
    "elevation": Overlay(curves.elevation, "x", "$x$", "elevation"),
    "distribution": Overlay(
        curves.distribution, "flux", r"$θ - \bar{θ}$", "$f$", ("von Mises", curves.von_mises)
    ),
    "curvature": Overlay(
        curves.curvature, f"{SERIES}curvature_variance", "$κ$", "$f$", ("Gaussian", curves.gaussian)
    ),
    "velocity_distribution": Overlay(curves.velocity_distribution, "flux", "$v$", "$f$"),
    "square_profile": Overlay(curves.square_profile, "y", r"$\ell$", r"mean density $φ(\ell)$"),
    "trajectory": Overlay(
        curves.trajectory, f"{SERIES}centre_y", "centre of mass, $x$", "$y$", timed=False
    ),
    "c2": Overlay(curves.c2, "c2", "$α$", "$c_2$", ("Vicsek", curves.c2_vicsek), timed=False),
    "nematic": Overlay(curves.nematic, "nematic", "$x$", "nematic order $S$"),
    "nematic_map": Map(maps.nematic_map, "nematic", needs_too="y"),
    "space_time": Map(maps.space_time, "x"),
    "map": Map(agents.density_or_few_agents, "y"),
    "map_xz": Map(partial(maps.density_map, plane=(0, 2)), "z"),
    "map_yz": Map(partial(maps.density_map, plane=(1, 2)), "z"),
    **{
        f"slice_{name}": Map(partial(maps.density_map, plane=plane, sliced=True), "z")
        for name, plane in (("xy", (0, 1)), ("xz", (0, 2)), ("yz", (1, 2)))
    },
    "leader_map": Map(partial(maps.density_map, of="leader_"), "leader_density"),
    "angle_map": Map(maps.angle_map, "y"),
    "particles": Map(agents.particles, "y"),
    "particles_3d": Map(agents.particles_3d, "z", needs_too="position"),
    "phase_space": Map(maps.phase_space, "x", lacks="y"),
    "psi": Map(partial(maps.gci_map, name="psi"), "psi"),
    "l_psi": Map(partial(maps.gci_map, name="l_psi"), "l_psi"),
    "residual": Map(maps.residual, "residual"),
}


def check_panels(names: Iterable[str]) -> None:
    """Refuse a name that is no panel."""
    for name in names:
        if name not in _PANELS and not name.startswith(SERIES):
            hint = suggest(name, [*_PANELS, f"{SERIES}NAME"])
            raise refuse("figure.panels", name, f"unknown. {hint}")


def panel(name: str) -> Overlay | Map:
    """A named panel, or the series of a diagnostic."""
    if name in _PANELS:
        return _PANELS[name]
    label = symbol(name.removeprefix(SERIES))
    return Overlay(lambda result, _: (result.time, result[name]), name, "$t$", label, timed=False)


def suits(name: str, result: Result) -> bool:
    """Whether a result has what a panel shows."""
    chosen = panel(name)
    if chosen.needs not in result or getattr(chosen, "lacks", "") in result:
        return False
    if getattr(chosen, "needs_too", "time") not in result or (
        name == "nematic" and "x" not in result
    ):
        return False
    return name != "leader_map" or ("y" in result and any(result[f"{SERIES}leader_fraction"]))


def default_panels(result: Result) -> list[str]:
    """What to draw where the case does not say."""
    if "psi" in result:
        return ["psi", "l_psi", "residual", "c2"]
    if "z" in result:
        return ["map", "map_xz", "map_yz"]
    if "y" in result:
        return ["map"]
    if "x" not in result:
        return ["distribution", f"{SERIES}polarisation"]
    return [
        "density",
        "velocity_distribution" if result.case["model"]["name"] == "swarm" else "angle",
    ]
