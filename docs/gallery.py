"""Redraw the gallery in results/: `python docs/gallery.py [CASE...]`. Finished runs are reused."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor
from scipy.spatial import KDTree

import kinpde
from kinpde.case.plan import load_case
from kinpde.case.settings import shipped
from kinpde.post.style import line_style

ROOT = Path(__file__).resolve().parents[1]
RESULTS, WIDTH = ROOT / "results", 1300
GREYS = [(n, n, n) for n in (191, 204, 217, 230, 236, 242, 245, 249)]  # walls, trails, 3D panes
ANIMATED = "two_rooms"  # at the top of the README


def pictures(name: str) -> dict[str, Path]:
    """A case's figures by their names in the gallery. A pure sweep shows only its summary."""
    table, found = load_case(name).table, {}
    if "figure" in table or "sweep" not in table:
        found[f"{name}.png"] = RESULTS / name / f"{name}.png"
    if "sweep" in table:
        found[f"{name}_sweep.png"] = RESULTS / name / "sweep" / "sweep.png"
    return found


def with_a_palette(image: Image.Image) -> Image.Image:
    """256 colours that keep those of the curves exactly, and are close to all the others."""
    curves = (ImageColor.getrgb(line_style(n)["color"]) for n in range(7))
    spread = image.quantize(239, Image.Quantize.MAXCOVERAGE).getpalette()
    palette = np.vstack(
        [(255, 255, 255), (0, 0, 0), *GREYS, *curves, np.reshape(spread, (-1, 3))[:239]]
    )
    codes, places = np.unique(np.asarray(image) @ [65536, 256, 1], return_inverse=True)
    nearest = KDTree(palette).query(codes[:, None] >> [16, 8, 0] & 255)[1].astype(np.uint8)
    result = Image.fromarray(nearest[places].reshape(image.size[::-1]))
    result.putpalette(palette.ravel().tolist())
    return result


def header(path: Path) -> str:
    """The comment that opens a case file."""
    lines = path.read_text(encoding="utf-8").splitlines()
    length = next(n for n, line in enumerate(lines) if not line.startswith("#"))
    return "\n".join(line[2:] for line in lines[:length]).replace("*", r"\*")


for name in sys.argv[1:] or shipped("case"):
    subprocess.run([sys.executable, "-m", "kinpde.case", name], cwd=ROOT, check=True)
    if name == ANIMATED:
        runs = [RESULTS / name / f"{label}.h5" for label in ("particles", "kinetic", "macro")]
        kinpde.post.animate(runs, RESULTS / "three_scales.gif", ["map"], fps=6)
    for target, source in pictures(name).items():
        with Image.open(source) as image:
            image.thumbnail((WIDTH, 4 * WIDTH), Image.Resampling.LANCZOS)
            with_a_palette(image.convert("RGB")).save(RESULTS / target, optimize=True)

parts = ["# Gallery\n\nWhat `kinpde case NAME` draws. `python docs/gallery.py` redraws this page."]
for name, path in shipped("case").items():
    parts += [f"## {name}", header(path), *(f"![{name}]({target})" for target in pictures(name))]
(RESULTS / "README.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
