"""Figures of equilibria, dispersion relations and phase diagrams."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.post.figures import layout
from kinpde.post.style import line_style
from kinpde.post.symbols import symbol

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kinpde.analysis.branches import Equilibria
    from kinpde.analysis.diagram import Diagram
    from kinpde.analysis.growth import Stability

GROWING = 1e-9  # Below this a growth rate is round-off.


def dispersion(found: Stability) -> Figure:
    """Re s and −Im s over |k|."""
    waves = np.pad(found.k, [(0, 0), (0, 1)])[:, :2] @ np.array([1, 1j])
    degrees = np.degrees(np.angle(waves * np.exp(-1j * found.angle))).round(1) + 0.0

    def draw(values: np.ndarray, label: str, ax: Any) -> None:
        for n, direction in enumerate(np.unique(degrees)):
            rows = np.flatnonzero(degrees == direction)
            rows = rows[np.argsort(np.abs(waves[rows]))]
            style = line_style(n) | ({"marker": "."} if len(rows) < 20 else {})
            ax.plot(np.abs(waves[rows]), values[rows], label=f"{direction:g}°", **style)
        ax.axhline(0, color="0.6", lw=0.6, zorder=0)
        ax.set(xlabel="$|k|$", ylabel=label, xlim=(0, None))
        ax.set_title(f"$ρ$ = {found.density:g}, order {found.order:.3f}", fontsize=10)
        ax.legend(title="from the flux", title_fontsize=8)

    rate = partial(draw, found.growth.real, "growth rate Re $s$")
    return layout([[rate, partial(draw, -found.growth.imag, "frequency −Im $s$")]])


def branches(found: Equilibria) -> Figure:
    """Stable equilibria are filled, and unstable ones open."""

    def draw(ax: Any) -> None:
        for stable, label, number in ((True, "stable", 0), (False, "unstable", 5)):
            color = line_style(number)["color"]
            if (rows := found.stable == stable).any():
                style = {"ms": 3, "color": color, "mfc": color if stable else "white", "mew": 0.6}
                ax.plot(found.density[rows], found.order[rows], "o", label=label, **style)
        for density in found.transitions:
            ax.axvline(density, color="0.6", lw=0.6, zorder=0)
        ax.set(xlabel="density $ρ$", ylabel="order $|J|/ρ$", ylim=(-0.03, 1.03))
        ax.legend()

    return layout([[draw]])


def phases(found: Diagram) -> Figure:
    """The order, and the growth rate where waves grow. Refused settings are hatched."""
    (first, x), (second, y) = found.axes.items()
    growing = np.where(found.growth > GROWING, found.growth, np.nan)

    def draw(values: np.ndarray, label: str, colours: str, ax: Any) -> None:
        image = ax.pcolormesh(
            x, y, values.T, cmap=colours, vmin=0, shading="nearest", rasterized=True
        )
        ax.figure.colorbar(image, ax=ax, label=label)
        if min(values.shape) > 1 and 0 < (found.order > 0).mean() < 1:
            ax.contour(x, y, (found.order > 0).T, [0.5], colors="0.4", linewidths=0.8)
        if np.isnan(found.order).any():
            ax.pcolor(x, y, np.where(np.isnan(found.order), 1, np.nan).T, hatch="////", alpha=0)
        ax.set(xlabel=symbol(first), ylabel=symbol(second))

    order = partial(draw, found.order, "order $|J|/ρ$", "viridis")
    return layout([[order, partial(draw, growing, "growth rate (white: stable)", "plasma")]])
