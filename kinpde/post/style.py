"""The look of every figure. A setting that the user has changed in matplotlib wins over it."""

from typing import Any

# Okabe and Ito's colours, which stay apart under colour-blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777")
_DASHES = ("-", "--", "-.", ":")
_SETTINGS: dict[str, Any] = {
    "axes.titlesize": 9,
    "figure.figsize": (3.1, 2.6),  # of one panel; three across a page keep 7-point type
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.4,
    "savefig.dpi": 200,
    "xtick.direction": "in",
    "xtick.top": True,
    "ytick.direction": "in",
    "ytick.right": True,
}


def settings() -> dict[str, Any]:
    """matplotlib's parameters as they hold for kinpde's figures."""
    from matplotlib import rcParams, rcParamsDefault
    from matplotlib.rcsetup import cycler

    ours: Any = _SETTINGS | {"axes.prop_cycle": cycler(color=_COLOURS)}
    return {k: v if rcParams[k] == rcParamsDefault[k] else rcParams[k] for k, v in ours.items()}


def line_style(number: int) -> dict[str, Any]:
    """The colour and dashes of the n-th curve."""
    colours = settings()["axes.prop_cycle"].by_key().get("color", _COLOURS)
    return {"color": colours[number % len(colours)], "ls": _DASHES[number // len(colours) % 4]}
