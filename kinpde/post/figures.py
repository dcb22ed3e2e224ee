"""Lay panels out as a figure. matplotlib is imported late, and its settings are left alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.errors import InputError, refuse
from kinpde.post.panels import SERIES, Map, Overlay, check_panels, default_panels, panel, suits
from kinpde.post.runs import Sources, frame_at, level_of, named
from kinpde.store.files import make_folder, replacing
from kinpde.store.reader import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour-blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777")
_DASHES = ("-", "--", "-.", ":")
Drawing = Callable[[Any], None]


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
        for label, result in suited.items():
            last = frame_at(result, time)
            frames = np.rint(np.linspace(last, 0, snapshots)[::-1]).astype(int).tolist()
            pictures += [partial(_draw_map, chosen, label, result, frame, top) for frame in frames]
    if snapshots == 1:
        return layout(in_rows([*pictures, *overlays, *more]))
    return layout([*in_rows(pictures, snapshots), *in_rows([*overlays, *more])])


def in_rows(drawings: Sequence[Drawing], columns: int | None = None) -> list[Sequence[Drawing]]:
    """Rows of about equal length, by default of at most three."""
    columns = columns or math.ceil(len(drawings) / math.ceil(len(drawings) / 3 or 1)) or 1
    return [drawings[first : first + columns] for first in range(0, len(drawings), columns)]


def layout(rows: list[Sequence[Drawing]]) -> Figure:
    """A figure with one axes for each drawing."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    width = 0.6 + 4.0 * max(map(len, rows))
    figure = Figure(figsize=(width, 3.3 * len(rows)), layout="constrained")
    FigureCanvasAgg(figure)
    for band, row in zip(figure.subfigures(len(rows), 1, squeeze=False)[:, 0], rows, strict=True):
        for ax, draw in zip(band.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            ax.tick_params(direction="in", top=True, right=True)
            draw(ax)
    return figure


def save(figure: Figure, *paths: Path) -> None:
    """Write a figure in the formats that the paths' endings name."""
    for path in paths:
        if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise refuse("--out", str(path), "should end in .png, .pdf or .svg")
        make_folder(path.parent)
        with replacing(path) as draft:
            figure.savefig(draft, format=path.suffix[1:].lower(), dpi=150)


def line_style(number: int) -> dict[str, Any]:
    """The colour and dashes of the n-th curve."""
    return {
        "color": COLORS[number % len(COLORS)],
        "ls": _DASHES[number // len(COLORS) % 4],
        "lw": 1.4,
    }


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
    return label.replace("_eps", ", ε = ").replace("_", " ").replace("$", "")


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
        ax.set_title("$t$ = " + ", ".join(f"{t:g}" for t in sorted(times)), fontsize=10)
    if top and overlay is panel("density"):
        ax.set_ylim(0, 1.05 * top)
    if times and (legend or overlay.law):
        ax.legend(frameon=False, fontsize=8)


def _draw_map(
    picture: Map, label: str, result: Result, frame: int, top: float | None, ax: Any
) -> None:
    picture.draw(ax, result, frame, top)
    if "density" in result:
        ax.set_title(f"{legend_name(label)}, $t$ = {result.time[frame]:g}", fontsize=10)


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
        ax.set_title(f"from {legend_name(reference)}", fontsize=10)
        ax.legend(frameon=False, fontsize=8)

    panels = [name for name in default_panels(first) if not name.startswith((SERIES, "map_"))]
    return compose(results, panels, time[-1], more=[partial(draw, name) for name in norms])
