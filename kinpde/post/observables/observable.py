"""What a measurement gives."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.post.exports import write_columns
from kinpde.post.figures import layout
from kinpde.post.style import line_style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Observable:
    """`value` and its standard `error` at each `x`. An error is NaN where the data give none.

    `summary` holds numbers that are derived from the curve, each as (value, error).
    """

    name: str
    x: np.ndarray
    value: np.ndarray
    error: np.ndarray
    summary: dict[str, tuple[float, float]] = field(default_factory=dict)
    _labels: tuple[str, str] = ("", "")
    _logarithmic: bool = False

    def figure(self) -> Figure:
        """The curve in a band of one standard error."""

        def draw(ax: Any) -> None:
            shown = (self.x > 0) & (self.value > 0) if self._logarithmic else np.isfinite(self.x)
            x, value, error = self.x[shown], self.value[shown], self.error[shown]
            style = line_style(0)
            ax.fill_between(x, value - error, value + error, color=style["color"], alpha=0.25, lw=0)
            ax.plot(x, value, marker="." * (len(x) <= 30), **style)
            ax.set(xlabel=self._labels[0], ylabel=self._labels[1])
            if self._logarithmic and len(x):
                ax.set(xscale="log", yscale="log", ylim=(value.min() / 2, 2 * value.max()))
            ax.set_title("\n".join(self.lines()))

        return layout([[draw]])

    def lines(self) -> list[str]:
        """The summary in words."""
        return [
            f"{name.replace('_', ' ')} = {value:.4g}" + f" ± {error:.2g}" * bool(error >= 0)
            for name, (value, error) in self.summary.items()
        ]

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """Write the columns x, value and error."""
        return write_columns(Path(path), {"x": self.x, "value": self.value, "error": self.error})
