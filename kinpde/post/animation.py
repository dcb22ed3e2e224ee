"""Animate runs. Each picture goes to the file as soon as it is drawn."""

import math
import os
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.errors import InputError, RunError, naming, refuse
from kinpde.post.figures import chosen_panels, compose
from kinpde.post.panels import SERIES
from kinpde.post.runs import Sources, named
from kinpde.store.files import make_folder
from kinpde.store.reader import Result


def animate(
    sources: Sources,
    out: str | os.PathLike[str],
    panels: Sequence[str] | None = None,
    fps: float = 10,
) -> Path:
    """Write a GIF, or an MP4 if ffmpeg is installed, from the frames of the first run."""
    results, path = named(sources), Path(out)
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise refuse("out", str(path), "should end in .gif or .mp4")
    if not 0 < fps < math.inf:
        raise refuse("fps", fps, "must be a positive, finite number")
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError(f"{path}: MP4 needs ffmpeg, which is not installed; a .gif needs nothing")
    chosen = chosen_panels(results, panels)
    moving = (
        chosen if panels else [name for name in chosen if not name.startswith(SERIES)] or chosen
    )
    make_folder(path.parent)
    (_write_gif if path.suffix.lower() == ".gif" else _write_mp4)(
        _pictures(results, moving), path, fps
    )
    return path


def _pictures(results: dict[str, Result], panels: list[str]) -> Iterator[np.ndarray]:
    peaks = (
        float(result.read("density", frame).max())
        for result in results.values()
        for frame in range(len(result.time) if "density" in result else 0)
    )
    top = max(peaks, default=None)
    for time in next(iter(results.values())).time:
        figure = compose(results, panels, time, top=top)
        canvas: Any = figure.canvas
        figure.set_dpi(100)
        canvas.draw()
        yield np.array(canvas.buffer_rgba())[..., :3]
        figure.clear()


def _write_gif(pictures: Iterator[np.ndarray], path: Path, fps: float) -> None:
    # Pillow's own writer would hold every picture until the end.
    from PIL import GifImagePlugin, Image

    with naming(path), path.open("wb") as file:
        for number, picture in enumerate(pictures):
            image = Image.fromarray(picture).quantize(dither=Image.Dither.NONE)
            if number == 0:
                file.writelines(GifImagePlugin.getheader(image, info={"loop": 0})[0])
            file.writelines(
                GifImagePlugin.getdata(image, duration=1000 / fps, include_color_table=True)
            )
        file.write(b";")


def _write_mp4(pictures: Iterator[np.ndarray], path: Path, fps: float) -> None:
    first = next(pictures)
    source = f"-f rawvideo -pix_fmt rgb24 -s {first.shape[1]}x{first.shape[0]} -r {fps} -i pipe:0"
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -pix_fmt yuv420p"
    command = f"ffmpeg -y -loglevel error {source} {target}".split()
    with subprocess.Popen([*command, f"file:{path}"], stdin=subprocess.PIPE) as encoder:
        assert encoder.stdin
        encoder.stdin.write(first.tobytes())
        for picture in pictures:
            encoder.stdin.write(picture.tobytes())
    if encoder.returncode:
        raise RunError(f"{path}: ffmpeg failed with status {encoder.returncode}")
