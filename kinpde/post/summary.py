"""What a file holds and how it was made."""

from typing import Any

from kinpde.post.runs import Source, opened


def info(source: Source) -> dict[str, Any]:
    """The root attributes, each dataset's axes and their lengths, and the last diagnostics."""
    result = opened(source)
    keys = (
        "status",
        "failure",
        "read",
        "created",
        "steps",
        "wall_seconds",
        "kinpde_version",
        "format_version",
    )
    return {
        "path": result.origin,
        "bytes": result.size,
        **{key: result.attrs[key] for key in keys if key in result.attrs},
        "frames": len(result.time),
        "last_time": float(result.time[-1]),
        "datasets": {
            name: dict(zip(axes, result.shapes[name], strict=True))
            for name, axes in result.axes.items()
            if axes != (name,) and not name.startswith("diagnostics/")
        },
        "diagnostics": {name: float(series[-1]) for name, series in result.diagnostics.items()},
        "case": result.attrs["case"],
    }
