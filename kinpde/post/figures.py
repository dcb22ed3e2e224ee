"""Lay panels out as a figure. matplotlib is imported late, and its settings are left alone."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.errors import InputError, refuse
from kinpde.post.panels import SERIES, Map, Overlay, check_panels, default_panels, panel, suits
from kinpde.post.runs import Sources, frame_at, level_of, named
from kinpde.post.style import line_style, settings
from kinpde.store.files import make_folder, replacing
from kinpde.store.reader import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BOUNDED = ("polarisation", "nematic_order", "angular_momentum")  # of size at most 1
_MOST_NAMES_INSIDE = 3
Drawing = Callable[[Any], Any]


def plot(
    sources: Sources,
    panels: Sequence[str] | None = None,
    time: float | None = None,
    snapshots: int | None = None,
) -> Figure:
    """Draw runs at the frame nearest to `time`, or at their last.

    Curves are laid over one another, and maps are drawn per run at `snapshots` times. The defaults
    come from the first run's `[figure]`, or else from its number of axes.
    """
    results = named(sources)
    first = next(iter(results.values()))
    end = max(result.time[-1] for result in results.values())
    if time is not None and not 0 <= time <= end:
        raise refuse("time", time, f"must lie between 0 and the last frame, {end:g}")
    if snapshots is None:
        snapshots = first.case["figure"]["snapshots"] if time is None else 1
    return compose(results, chosen_panels(results, panels), time, snapshots)


def chosen_panels(results: dict[str, Result], asked: Sequence[str] | None) -> list[str]:
    """The panels to draw. One that was asked for by name must suit some result."""
    first = next(iter(results.values()))
    wanted = asked or first.case["figure"]["panels"]
    check_panels(wanted)
    fitting = [name for name in wanted if any(suits(name, r) for r in results.values())]
    for name in set(asked or ()) - set(fitting):
        raise InputError(f"{first.origin}: holds nothing for the panel {name!r}")
    return fitting or default_panels(first)


def compose(
    results: dict[str, Result],
    panels: list[str],
    time: float | None,
    snapshots: int = 1,
    top: float | None = None,
    more: Sequence[Drawing] = (),
) -> Figure:
    """Maps, then curves. `top` fixes the largest density."""
    pictures: list[Drawing] = []
    overlays: list[Drawing] = []
    for name in panels:
        suited = {label: result for label, result in results.items() if suits(name, result)}
        if isinstance(chosen := panel(name), Overlay):
            overlays.append(
                partial(_draw_overlay, chosen, results, suited, time, top, not overlays)
            )
            continue
        alike: list[list[Any]] = [[] for _ in range(snapshots)]
        for label, result in suited.items():
            last = frame_at(result, time)
            frames = np.rint(np.linspace(last, 0, snapshots)[::-1]).astype(int).tolist()
            pictures += [
                partial(_draw_map, chosen, label, result, frame, top, others)
                for frame, others in zip(frames, alike, strict=True)
            ]
    if snapshots == 1:
        return layout(in_rows([*pictures, *overlays, *more]))
    return layout([*in_rows(pictures, snapshots), *in_rows([*overlays, *more])])


def in_rows(drawings: Sequence[Drawing], columns: int | None = None) -> list[Sequence[Drawing]]:
    """Rows of about equal length, by default of at most three."""
    columns = columns or math.ceil(len(drawings) / math.ceil(len(drawings) / 3 or 1)) or 1
    return [drawings[first : first + columns] for first in range(0, len(drawings), columns)]


def layout(rows: list[Sequence[Drawing]]) -> Figure:
    """A figure with one lettered axes for each drawing, which may return another in its place."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    columns, letters = max(map(len, rows)), iter(string.ascii_lowercase)
    with rc_context(chosen := settings()):  # type: ignore[arg-type]
        width, height = chosen["figure.figsize"]
        figure = Figure(figsize=(0.6 + width * columns, height * len(rows)), layout="constrained")
        FigureCanvasAgg(figure)
        grid = figure.add_gridspec(len(rows), columns, wspace=0.06)
        for number, row in enumerate(rows):
            for column, draw in enumerate(row):
                ax = figure.add_subplot(grid[number, column])
                ax = draw(ax) or ax
                if len(rows) * columns > 1:
                    ax.set_title(next(letters, ""), loc="left", weight="bold")
    _line_up(figure.axes)
    return figure


def _line_up(panels: Sequence[Any]) -> None:
    """Beside maps that are nearly square, curves take their shape, so that the frames line up."""
    flat = [ax for ax in panels if ax.name != "3d"]
    shapes = [ax.get_data_ratio() for ax in flat if ax.get_aspect() == 1]
    if shapes and 0.7 < shapes[0] < 1.3:
        for ax in (ax for ax in flat if ax.get_aspect() == "auto"):
            ax.set_box_aspect(shapes[0])


def keep_in_proportion(ax: Any, name: str) -> None:
    """Noise must not fill a panel, so the range is at least half of the values' size."""
    low, high = ax.get_ylim()
    if name.endswith(_BOUNDED):
        ax.set_ylim(min(low, -0.03), 1.03)
    elif ax.get_yscale() == "linear" and high - low < (size := max(-low, high)) / 2:
        ax.set_ylim((low + high) / 2 - size / 4, (low + high) / 2 + size / 4)


def save(figure: Figure, *paths: Path) -> None:
    """Write a figure in the formats that the paths' endings name."""
    for path in paths:
        if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise refuse("--out", str(path), "should end in .png, .pdf or .svg")
        make_folder(path.parent)
        with replacing(path) as draft:
            figure.savefig(
                draft,
                format=path.suffix[1:].lower(),
                dpi=settings()["savefig.dpi"],
                bbox_inches="tight",
            )


def _styles(results: dict[str, Result]) -> dict[str, dict[str, Any]]:
    """The first macroscopic run is a black line beneath the others."""
    macro = next((name for name, result in results.items() if level_of(result) == "macro"), None)
    styles = {name: line_style(n) for n, name in enumerate(n for n in results if n != macro)}
    for name, result in results.items():
        if name == macro:
            styles[name] = {"color": "black", "lw": 2.0, "zorder": 1}
        elif level_of(result) == "particle":
            styles[name] |= {"lw": 1.0, "zorder": 0.5}
    return styles


def legend_name(label: str) -> str:
    """A label as it reads in a figure."""
    return (
        re.sub(r"^eps(?=\d)", "ε = ", label)
        .replace("_eps", ", ε = ")
        .replace("_", " ")
        .replace("$", r"\$")
    )


def _draw_overlay(
    overlay: Overlay,
    everyone: dict[str, Result],
    results: dict[str, Result],
    time: float | None,
    top: float | None,
    legend: bool,
    ax: Any,
) -> None:
    styles, times, first = _styles(everyone), set(), next(iter(results.values()))
    for label, result in results.items():
        if curve := overlay.curve(result, frame_at(result, time)):
            span = first.case["figure"].get("x_range") if overlay.needs == "x" else None
            shown = (curve[0] >= min(span)) & (curve[0] <= max(span)) if span else slice(None)
            ax.plot(curve[0][shown], curve[1][shown], label=legend_name(label), **styles[label])
            times.add(result.time[frame_at(result, time)])
    if not times:
        ax.text(0.5, 0.5, "not stored at this time", ha="center", transform=ax.transAxes)
    elif overlay.law and (curve := overlay.law[1](first, frame_at(first, time))):
        ax.plot(*curve, "k:", lw=1.4, label=overlay.law[0])
    ax.set(xlabel=overlay.xlabel, ylabel=overlay.ylabel)
    ax.margins(x=0.05 if overlay.needs.endswith("centre_y") else 0)
    if overlay.timed and times:
        ax.set_title("$t$ = " + ", ".join(f"{t:g}" for t in sorted(times)))
    if overlay.xlabel == "$t$":
        keep_in_proportion(ax, overlay.needs)
    if top and overlay is panel("density"):
        ax.set_ylim(0, 1.05 * top)
    if times and (legend or overlay.law):
        add_legend(ax)


def add_legend(ax: Any) -> None:
    """A long legend would hide data, so it stands below all panels."""
    curves, labels = ax.get_legend_handles_labels()
    if any([text.get_text() for text in old.get_texts()] == labels for old in ax.figure.legends):
        return
    if len(labels) <= _MOST_NAMES_INSIDE or ax.figure.legends:
        ax.legend()
        return
    width, height = ax.figure.get_size_inches()
    columns = max(1, int(width / (0.6 + 0.065 * max(map(len, labels)))))
    ax.figure.set_figheight(height + 0.1 + 0.16 * math.ceil(len(labels) / columns))
    ax.figure.legend(curves, labels, loc="outside lower center", ncols=columns)


def _draw_map(
    picture: Map,
    label: str,
    result: Result,
    frame: int,
    top: float | None,
    others: list[Any],
    ax: Any,
) -> Any:
    """`others` gathers the runs' images of one panel and time, which share their scales."""
    ax = picture.draw(ax, result, frame, top) or ax
    if "density" in result:
        ax.set_title(f"{legend_name(label)}, $t$ = {result.time[frame]:g}")
    images = [image for image in ax.collections if image.colorbar and image.norm.vmin == 0]
    others += [(image, image.norm.vmax) for image in images]
    for image, own in others:
        # A run that is ten times fainter would vanish, so it keeps its own scale.
        image.set_clim(0, max(peak for _, peak in others if peak <= 10 * own))
        if ax.get_ylabel() == "$v$":
            image.axes.set_ylim(max((other.axes.get_ylim() for other, _ in others), key=max))
    return ax


def distance_figure(
    results: dict[str, Result],
    time: np.ndarray,
    norms: dict[str, dict[str, np.ndarray]],
    field: str,
) -> Figure:
    """The runs at the last of these times, and each norm's distances from the first run."""
    styles, (reference, first) = _styles(results), next(iter(results.items()))

    def draw(name: str, ax: Any) -> None:
        for label, distances in norms[name].items():
            ax.plot(time, distances, marker=".", label=legend_name(label), **styles[label])
        ax.set(xlabel="$t$", ylabel=f"relative {name} distance of {field}", ylim=(0, None))
        ax.set_title(f"from {legend_name(reference)}")
        ax.legend()

    panels = [name for name in default_panels(first) if not name.startswith((SERIES, "map_"))]
    return compose(results, panels, time[-1], more=[partial(draw, name) for name in norms])
