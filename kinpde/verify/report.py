"""The suite's results as Markdown, with a table and a plot for each order of convergence."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from kinpde import __version__
from kinpde.post.figures import in_rows, layout, save
from kinpde.verify.checks import Measurement, Study


def cells(found: Measurement) -> list[str]:
    """What was measured, the value, the expected value, the tolerance and the verdict."""
    digits = (
        3 - math.floor(math.log10(found.tolerance)) - 1 if found.expected and found.tolerance else 3
    )
    numbers = [f"{value:.{min(15, max(3, digits))}g}" for value in (found.measured, found.expected)]
    return [found.what, *numbers, f"{found.tolerance:.2g}", "ok" if found.passed else "FAILED"]


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _order_table(found: Study) -> str:
    rows = [
        [f"{size:g}", f"{error:.3e}", ""]
        for size, error in zip(found.sizes, found.errors, strict=True)
    ]
    for n in range(1, len(rows) if math.isfinite(found.measured) else 0):
        ratios = found.errors[n] / found.errors[n - 1], found.sizes[n] / found.sizes[n - 1]
        rows[n][2] = f"{math.log(ratios[0]) / math.log(ratios[1]):.2f}"
    return _table([found.variable, "error", "order"], rows)


def _draw(found: Study, ax: Any) -> None:
    guide = [found.errors[-1] * (size / found.sizes[-1]) ** found.expected for size in found.sizes]
    ax.loglog(
        found.sizes, found.errors, "o-", color="#0072B2", label=f"measured, {found.measured:.2f}"
    )
    ax.loglog(found.sizes, guide, "k:", label=f"order {found.expected:g}")
    ax.set_xticks(found.sizes, [f"{size:g}" for size in found.sizes])
    ax.set_xticks([], minor=True)
    ax.set(xlabel=found.variable, ylabel="error")
    ax.set_title(found.what.removeprefix("order: "), fontsize=9)
    ax.legend(frameon=False, fontsize=8)


def write_report(results: dict[str, list[Measurement]], folder: Path) -> Path:
    """Write report.md and its plots."""
    everything = [found for measurements in results.values() for found in measurements]
    passed = sum(found.passed for found in everything)
    parts = [
        f"# Verification of kinpde {__version__}\n",
        f"{passed} of {len(everything)} measurements pass.\n",
    ]
    for name, measurements in results.items():
        header = ["quantity", "measured", "expected", "tolerance", "result"]
        parts.append(f"## {name}\n\n{_table(header, [cells(found) for found in measurements])}")
        studies = [found for found in measurements if isinstance(found, Study)]
        parts += [f"### {found.what}\n\n{_order_table(found)}" for found in studies]
        if drawn := [partial(_draw, found) for found in studies if math.isfinite(found.measured)]:
            save(layout(in_rows(drawn)), folder / f"{name}.png")
            parts.append(f"![Errors of {name}]({name}.png)\n")
    (folder / "report.md").write_text("\n".join(parts), encoding="utf-8")
    return folder / "report.md"
