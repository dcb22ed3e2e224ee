"""Panels that show the agents themselves, in the plane or in space."""

from typing import Any

import numpy as np

from kinpde.post.maps import density_map, frame_plane, mark_places, square_about
from kinpde.post.runs import domain_of, has_frame
from kinpde.store.reader import Result

_MOST_ARROWS, _MOST_DOTS, _MOST_TRAILS, _TRAIL_FRAMES = 1200, 4000, 150, 4
_FEW = 100
_FOLLOWER, _LEADER = "#0072B2", "#D55E00"


def _kinds(
    result: Result, frame: int, x: np.ndarray, most: int
) -> list[tuple[np.ndarray, str, float]]:
    """The rows, colour and size of the followers that are drawn, then of the leaders."""
    leading = result.read("label", frame) > 0.5 if "label" in result else np.zeros(len(x), bool)
    kinds = []
    for kind, color, size in ((False, _FOLLOWER, 1.0), (True, _LEADER, 1.7)):
        if len(rows := np.flatnonzero((leading == kind) & np.isfinite(x[:, 0]))):
            kinds.append((rows[:: 1 + len(x) // most], color, size))
    return kinds


def _trails(result: Result, frame: int) -> np.ndarray:
    """(agent, frame, component) for some agents. Periodic sides would tear them, so give none."""
    if "periodic" in domain_of(result).boundary or not result.attrs.get("tracked", 1):
        return np.empty((0, 0, 3))
    some = slice(None, None, 1 + result.shapes["position"][1] // _MOST_TRAILS)
    frames = slice(max(0, frame - _TRAIL_FRAMES), frame + 1)
    return result.read("position", frames, some).swapaxes(0, 1)


def particles(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """Agents as arrows with trails, leaders on top; the density where a frame has no particles."""
    if not has_frame(result, "position", frame):
        return density_map(ax, result, frame, top)
    frame_plane(ax, result, (0, 1))
    x, v = (result.read(name, frame)[:, :2] for name in ("position", "velocity"))
    v = np.nan_to_num(v) / np.fmax(np.hypot(*v.T), 1e-300)[:, None]
    if result.case["model"]["name"] == "swarm":
        ax.plot(*_trails(result, frame).T[:2], color="0.75", lw=0.4, zorder=0)
    for rows, color, size in _kinds(result, frame, x, _MOST_ARROWS):
        size *= 2 if len(x) <= _FEW else 1
        style = {"color": color, "scale": 40 / size, "width": 0.003 * size, "pivot": "mid"}
        ax.quiver(*x[rows].T, *v[rows].T, rasterized=True, **style)
    places = mark_places(ax, result, (0, 1))
    if top is None and "unbounded" in domain_of(result).boundary:
        limits = square_about(x, places)
        ax.set(xlim=limits[0], ylim=limits[1])


def density_or_few_agents(ax: Any, result: Result, frame: int, top: float | None) -> None:
    """The density of a few agents would be specks, so they are drawn themselves."""
    stored = has_frame(result, "position", frame if top is None else 0)
    few = stored and result.shapes["position"][1] <= _FEW
    (particles if few else density_map)(ax, result, frame, top)


def particles_3d(ax: Any, result: Result, frame: int, top: float | None) -> Any:
    """Agents in perspective, with their shadow on the floor. Returns the axes that it draws on."""
    if not has_frame(result, "position", frame):
        return density_map(ax, result, frame, top)
    figure, place, domain = ax.figure, ax.get_subplotspec(), domain_of(result)
    ax.remove()
    ax, x = figure.add_subplot(place, projection="3d"), result.read("position", frame)
    places, limits = mark_places(ax, result, (0, 1, 2)), np.c_[domain.lower, domain.upper]
    if top is None and "unbounded" in domain.boundary:
        limits = square_about(x, places)
    for rows, color, size in _kinds(result, frame, x, _MOST_DOTS):
        style = {"s": size**2 * (2 if len(x) > 1000 else 6), "lw": 0, "rasterized": True}
        ax.scatter(*x[rows, :2].T, limits[2, 0], color="0.8", axlim_clip=True, **style)
        ax.scatter(*x[rows].T, color=color, axlim_clip=True, **style)
    ax.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], xlabel="$x$", ylabel="$y$", zlabel="$z$")
    ax.set_box_aspect(np.ptp(limits, axis=1), zoom=0.9)
    ax.locator_params(nbins=3)
    return ax
