"""Panels that show one run in two dimensions. A function draws a frame on matplotlib axes.

Sizes use viridis, signed values a blue–red map, and angles the cyclic twilight; all three are
readable with colour-blindness. `top` fixes the largest density across frames.
"""

import math
from typing import Any

import numpy as np

from kinpde.post.runs import domain_of, has_frame
from kinpde.post.walls import draw_walls, in_the_open
from kinpde.store.reader import Result

_MOST_ARROWS = 16


def _lowest_colour() -> Any:
    from matplotlib import colormaps, rcParams

    return colormaps[rcParams["image.cmap"]](0.0)


def _image(
    ax: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, **style: Any
) -> Any:
    if not np.isfinite(values).any():
        ax.text(0.5, 0.5, "no reliable values", ha="center", transform=ax.transAxes)
        style = {}
    image = ax.pcolormesh(x, y, values.T, rasterized=True, **style)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes([1.03, 0, 0.045, 1]), label=label)
    if "norm" not in style:  # Longer numbers would push the label into the next panel.
        bar.ax.locator_params(axis="y", nbins=6, steps=[1, 2, 5, 10])
    return bar


def frame_plane(ax: Any, result: Result, plane: tuple[int, int]) -> list[np.ndarray]:
    """Label the axes of a plane, and return its cell faces."""
    edges = [domain_of(result).edges()[axis] for axis in plane]
    ax.set(xlabel=f"${'xyz'[plane[0]]}$", ylabel=f"${'xyz'[plane[1]]}$", aspect="equal")
    draw_walls(ax, result)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    return edges


def _projected(
    result: Result, name: str, frame: int, plane: tuple[int, int], sliced: bool = False
) -> np.ndarray:
    """A field integrated over the axis that a plane lacks, or `sliced` through its middle."""
    values, domain = result.read(name, frame), domain_of(result)
    if sliced:
        count = domain.cells[3 - sum(plane)]
        values = values.take([(count - 1) // 2, count // 2], 3 - sum(plane)).mean(3 - sum(plane))
    elif domain.ndim == 3:
        values = values.sum(axis=3 - sum(plane)) * domain.spacing[3 - sum(plane)]
    return values[..., list(plane)] if name.endswith("flux") else values


def _arrows(
    ax: Any,
    edges: list[np.ndarray],
    density: np.ndarray,
    flux: np.ndarray,
    color: str,
    doubled: bool = False,
) -> None:
    """The mean velocity over blocks of cells, where there is mass to speak of."""
    limits = [ax.get_xlim(), ax.get_ylim()]
    blocks = []
    for axis, (faces, (low, high)) in enumerate(zip(edges, limits, strict=True)):
        stride = math.ceil((high - low) / (faces[1] - faces[0]) / _MOST_ARROWS - 1e-9)
        starts = np.arange(0, len(faces) - 1, stride)
        density, flux = (np.add.reduceat(values, starts, axis) for values in (density, flux))
        blocks.append((faces[starts] + faces[np.minimum(starts + stride, len(faces) - 1)]) / 2)
    shown = density > 0.02 * density.max()
    if shown.any() and (velocity := flux[shown] / density[shown, None]).any():
        x, y = (grid[shown] for grid in np.meshgrid(*blocks, indexing="ij"))
        scale = 1.2 * _MOST_ARROWS * np.hypot(*velocity.T).max()
        style = {"color": color, "pivot": "mid", "scale": scale, "width": 0.005}
        if doubled:
            velocity = (np.hypot(*velocity.T) * np.exp(0.5j * np.arctan2(*velocity.T[::-1])))[
                :, None
            ].view(float)
            style |= {"headwidth": 1, "headlength": 0, "headaxislength": 0}
        ax.quiver(x, y, *velocity.T, **style)


def _zoom(ax: Any, result: Result, edges: list[np.ndarray], density: np.ndarray) -> None:
    """In unbounded space, show a square about the swarm if that is much smaller than the grid."""
    occupied = np.argwhere(density > 2e-3 * density.max())
    if "unbounded" in domain_of(result).boundary and len(occupied):
        low, high = (
            np.array([e[i] for e, i in zip(edges, ends, strict=True)])
            for ends in (occupied.min(0), occupied.max(0) + 1)
        )
        half = max(0.6 * (high - low).max(), 8 * (edges[0][1] - edges[0][0]))
        if 3 * half < min(np.ptp(faces) for faces in edges):
            x, y = (low + high) / 2
            ax.set(xlim=(x - half, x + half), ylim=(y - half, y + half), facecolor=_lowest_colour())


def density_map(
    ax: Any,
    result: Result,
    frame: int,
    top: float | None,
    plane: tuple[int, int] = (0, 1),
    of: str = "",
    sliced: bool = False,
) -> None:
    """Density, with arrows of the mean velocity; the leaders' arrows, if there are any."""
    edges, density = (
        frame_plane(ax, result, plane),
        _projected(result, f"{of}density", frame, plane, sliced),
    )
    free = top is None and "unbounded" in domain_of(result).boundary
    if free and not sliced and has_frame(result, "position", frame):
        x = result.read("position", frame)[:, list(plane)]
        across = np.ptp(square_about(x, x[:0])[0]) / np.diff(edges[0])[0]
        if not 0.5 < across / _cells_for(len(x)) < 3:
            return _rebinned(ax, result, frame, plane, of)
    if top is None:
        _zoom(ax, result, edges, _projected(result, "density", frame, plane))
    label = f"{of.replace('_', ' ')}density"
    density = in_the_open(result, density)
    vmax = top if top and not of and "z" not in result else density.max() or 1
    _image(ax, edges[0], edges[1], density, label, vmin=0, vmax=vmax)
    led = of or ("leader_flux" in result and result.read("diagnostics/leader_fraction", frame) > 0)
    moving = [
        _projected(result, "leader_" * bool(led) + name, frame, plane, sliced)
        for name in ("density", "flux")
    ]
    _arrows(ax, edges, moving[0], moving[1], color="#E69F00" if led else "white")
    mark_places(ax, result, plane)


def _cells_for(agents: int) -> int:
    return int(np.clip(agents**0.5 / 3, 16, 128))


def _rebinned(ax: Any, result: Result, frame: int, plane: tuple[int, int], of: str) -> None:
    """A free swarm on cells that suit its present size and its number."""
    x, v = (result.read(name, frame)[:, list(plane)] for name in ("position", "velocity"))
    kept, series = np.isfinite(x[:, 0]), result.diagnostics
    x, v, places = x[kept], np.nan_to_num(v[kept]), mark_places(ax, result, plane)
    label = result.read("label", frame)[kept] if "label" in result else np.zeros(len(x))
    limits, count = square_about(x, places), _cells_for(len(x))
    edges = [np.linspace(low, high, count + 1) for low, high in limits]
    weight = (series["mass"][frame] + series["mass_outside"][frame]) / len(x)

    def binned(values: Any) -> np.ndarray:
        sums = np.histogramdd(x, edges, weights=np.broadcast_to(values, len(x)).astype(float))[0]
        return sums * weight * count**2 / np.ptp(limits, axis=1).prod()

    density = binned(label if of else 1)
    _image(
        ax,
        edges[0],
        edges[1],
        density,
        f"{of.replace('_', ' ')}density",
        vmin=0,
        vmax=density.max() or 1,
    )
    ax.set(xlim=limits[0], ylim=limits[1])
    shares = label if label.any() else 1
    flux = np.stack([binned(shares * part) for part in v.T], axis=-1)
    _arrows(ax, edges, binned(shares), flux, "#E69F00" if label.any() else "white")


def square_about(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(axis, low or high) of a square or a cube round the places and nearly all the agents."""
    ends = np.vstack([np.nanquantile(x, [0.002, 0.998], axis=0), places])
    middle, half = (ends.min(0) + ends.max(0)) / 2, 0.58 * np.ptp(ends, axis=0).max() or 1
    return np.c_[middle - half, middle + half]


def mark_places(ax: Any, result: Result, axes: tuple[int, ...]) -> np.ndarray:
    """Draw the sources and the roost as stars, and return them."""
    model = result.case["model"]
    found = [*model.get("leaders", {}).get("sources", [])]
    found += [model["roost"]["centre"]] if "roost" in model else []
    places = np.array([[place[axis] for axis in axes] for place in found]).reshape(-1, len(axes))
    ax.plot(*places.T, "*", ms=10, mfc="white", mec="black", mew=0.6, zorder=9)
    return places


def angle_map(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """The direction of the flux."""
    edges, flux = frame_plane(ax, result, (0, 1)), _projected(result, "flux", frame, (0, 1))
    angle = np.where(flux.any(axis=-1), np.arctan2(flux[..., 1], flux[..., 0]), np.nan)
    bar = _image(
        ax, edges[0], edges[1], angle, "angle", cmap="twilight", vmin=-math.pi, vmax=math.pi
    )
    bar.set_ticks([-math.pi, 0, math.pi], labels=["−π", "0", "π"])


def nematic_map(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """Density, with bars along the nematic axis that are as long as the order is large."""
    edges, density = frame_plane(ax, result, (0, 1)), result.read("density", frame)
    _image(
        ax,
        edges[0],
        edges[1],
        in_the_open(result, density),
        "density",
        vmin=0,
        vmax=top,
    )
    _arrows(ax, edges, density, result.read("nematic", frame), "white", doubled=True)


def space_time(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """The density along x, averaged over any other axes, up to this frame. A band is a stripe."""
    frames = np.unique(np.linspace(0, frame, min(frame + 1, 1000)).astype(int))
    rows = [
        result.read("density", int(n)).reshape(len(result["x"]), -1).mean(axis=1) for n in frames
    ]
    style = {"vmin": 0, "vmax": top, "shading": "nearest"}
    _image(ax, result["x"], result.time[frames], np.array(rows).T, "density", **style)
    ax.set(xlabel="$x$", ylabel="$t$")


def phase_space(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """f over x and the velocity or the angle."""
    domain = domain_of(result)
    name = "v" if result.case["model"]["name"] == "swarm" else "theta"
    ax.set(xlabel="$x$", ylabel="$v$" if name == "v" else "$θ$")
    if has_frame(result, "f", frame) and name in result:
        x, y, f = result["x"], result[name], result.read("f", frame)
        f = f.sum(axis=-1) * np.diff(result["kappa"])[0] if f.ndim == 3 else f
        occupied = y[f.max(axis=0) > 1e-3 * f.max()]
    elif has_frame(result, "position", frame):
        position, velocity = result.read("position", frame)[:, 0], result.read("velocity", frame)
        second = (
            velocity[:, 0]
            if name == "v"
            else np.arctan2(velocity[:, 1], velocity[:, 0]) % (2 * math.pi)
        )
        kept = np.isfinite(position)
        bins: Any = [np.linspace(domain.lower[0], domain.upper[0], 101), 80]
        f, x, y = np.histogram2d(position[kept], second[kept], bins, density=True)
        f, occupied = f * result.read("diagnostics/mass", frame), y
    else:
        ax.text(0.5, 0.5, "not stored at this time", ha="center", transform=ax.transAxes)
        return
    _image(ax, x, y, f, "$f$", vmin=0)
    if name == "v":
        ax.set(ylim=np.array([-1.2, 1.2]) * np.abs(occupied).max(), facecolor=_lowest_colour())


def gci_map(ax: Any, result: Result, frame: int, top: float | None, name: str) -> None:
    """ψ or Lψ over θ and κ."""
    values = result.read(name, frame)
    size, label = np.fmax.reduce(np.abs(values), axis=None), "$ψ$" if name == "psi" else "$Lψ$"
    _image(
        ax, result["theta"], result["kappa"], values, label, cmap="RdBu_r", vmin=-size, vmax=size
    )
    ax.set(xlabel="$θ$", ylabel="$κ$", facecolor="0.8")


def residual(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """The largest |Lψ + sin θ| over λ and α."""
    values, label = result.read("residual", frame), r"max $|Lψ + \sin θ|$"
    _image(ax, result["lam"], result["alpha"], values, label, norm="log")
    ax.set(xlabel="$λ$", ylabel="$α$")
