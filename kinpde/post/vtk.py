"""VTK's XML formats: images for fields, polygonal data for particles, and their time series."""

import base64
from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from kinpde.domain.box import Domain
from kinpde.errors import naming


def _document(kind: str, body: str) -> str:
    head = f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    return f'<?xml version="1.0"?>\n{head}\n{body}\n</VTKFile>\n'


def _array(name: str, values: np.ndarray) -> str:
    """Numbers (item,) or vectors (item, component), which are padded to three components."""
    if values.ndim == 2:
        values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
    kind, dtype = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
    data = values.astype(dtype).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    head = f'Name={quoteattr(name)} NumberOfComponents="{3 if values.ndim == 2 else 1}"'
    return f'<DataArray type="{kind}" {head} format="binary">{text}</DataArray>'


def image(domain: Domain, fields: dict[str, np.ndarray]) -> str:
    """Cell data on the domain's grid. VTK's x runs fastest."""
    cells, missing = domain.cells or [1], 3 - max(1, domain.ndim)
    extent = " ".join(f"0 {count}" for count in cells + [0] * missing)
    origin = " ".join(map(repr, [*domain.lower, 0.0, 0.0, 0.0][:3]))
    spacing = " ".join(map(repr, [*domain.spacing, 1.0, 1.0, 1.0][:3]))
    arrays = "\n".join(
        _array(name, np.reshape(values, (-1, *np.shape(values)[domain.ndim :]), order="F"))
        for name, values in fields.items()
    )
    return _document(
        "ImageData",
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}"><CellData>\n{arrays}\n</CellData></Piece></ImageData>',
    )


def points(particles: dict[str, np.ndarray]) -> str:
    """One vertex for each row of `position`, with the other arrays as point data."""
    numbers = np.arange(len(particles["position"]))
    arrays = "\n".join(_array(k, values) for k, values in particles.items() if k != "position")
    return _document(
        "PolyData",
        f'<PolyData><Piece NumberOfPoints="{len(numbers)}" NumberOfVerts="{len(numbers)}">\n'
        f"<Points>{_array('position', particles['position'])}</Points>\n"
        f"<Verts>{_array('connectivity', numbers)}{_array('offsets', numbers + 1)}</Verts>\n"
        f"<PointData>\n{arrays}\n</PointData></Piece></PolyData>",
    )


def write_series(folder: Path, ending: str, frames: Iterable[tuple[float, str]]) -> Path:
    """Write each (time, document) into a folder, and beside it the .pvd file that lists them."""
    folder.mkdir(exist_ok=True)
    entries = []
    for number, (time, document) in enumerate(frames):
        name = f"{folder.name}/{number:05d}.{ending}"
        _write(folder.parent / name, document)
        entries.append(f'<DataSet timestep="{float(time)!r}" file={quoteattr(name)}/>\n')
    path = folder.with_name(f"{folder.name}.pvd")
    _write(path, _document("Collection", f"<Collection>\n{''.join(entries)}</Collection>"))
    return path


def _write(path: Path, document: str) -> None:
    with naming(path):
        path.write_text(document, "utf-8")
