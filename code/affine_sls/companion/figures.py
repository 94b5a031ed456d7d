"""A chapter's figures: shown to the reader, and saved by `affine-sls reproduce`."""

from __future__ import annotations

import json
import math
import re
from base64 import b64encode
from collections.abc import Mapping
from functools import partial
from html import escape
from io import BytesIO
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from . import recording
from .recording import FigureSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

_DISPLAYED_DPI = 200  # sharp on a phone
_PRINT_DPI = 300  # the least that journals ask for
_SCREEN_PIXELS_AN_INCH = 120  # a figure of 5 inches takes 600
_SAVING: dict[Any, Any] = {
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "affine-sls",  # or the names of the elements are random
    "figure.constrained_layout.use": False,  # or saving gives a diagram a layout engine
}


def show(name: str, figure: Figure, numbers: Mapping[str, ArrayLike]) -> None:
    """Display a figure in a notebook. `reproduce` saves it, and its numbers, under `name`.

    In the CSV file, shorter series end in empty cells.

    Parameters
    ----------
    name : str
        Letters, digits and hyphens.
    figure : matplotlib.figure.Figure
    numbers : mapping of str to array_like
        What is drawn, by column; a matrix gives several. A rounded summary of them is the
        figure's text form, which is how nbval notices a change in a picture. A figure
        with none is a diagram: it has no CSV file.
    """
    from IPython.display import display

    # With a height as well, a narrow screen would distort the picture.
    size = {"width": round(figure.get_figwidth() * _SCREEN_PIXELS_AN_INCH)}
    display(bundle(name, figure, numbers), metadata={"image/png": size}, raw=True)


def bundle(name: str, figure: Figure, numbers: Mapping[str, ArrayLike]) -> dict[str, Any]:
    """Return the figure's forms by MIME type, save its files if asked to, and close it."""
    from matplotlib.pyplot import close

    recording.check_name(name)
    series = {key: np.atleast_1d(np.asarray(values, float)) for key, values in numbers.items()}
    close(figure)
    saved = files(figure, recording.figure_settings) if recording.folder else {}
    if recording.folder and series:
        saved["csv"] = _as_csv(series)
    for kind, content in saved.items():
        recording.save(f"{name}.{kind}", content)
    png = saved.get("png") or small_png(figure)
    return {"image/png": b64encode(png).decode(), "text/plain": _summary(name, series)}


def display_interactive(
    forms: dict[str, Any], alt: str, classes: str, script: str, data: Any, controls: str = ""
) -> None:
    """Display a figure's `bundle`, with HTML that is complete, so that it works in Jupyter too.

    An element of these `classes` holds the still picture, the HTML `controls`, the `data` as JSON,
    and this folder's files `script`.css and `script`.js.
    """
    from IPython.display import display

    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    text = text.replace("<", "\\u003c")  # so that no label can close the script element
    css, js = (Path(__file__).with_name(script + end).read_text("utf-8") for end in (".css", ".js"))
    html = (
        f'<div class="{classes}"><style>{css}</style>'
        f'<img alt="{escape(alt)}" src="data:image/png;base64,{forms["image/png"]}">{controls}'
        f'<script type="application/json">{text}</script><script>{js}</script></div>'
    )
    display(forms | {"text/html": html}, raw=True)


def small_png(figure: Figure) -> bytes:
    """Return the picture for a screen. With 256 colours it takes a third of the bytes."""
    from matplotlib import rc_context
    from PIL import Image

    drawn = BytesIO()
    with rc_context(_SAVING):
        figure.savefig(drawn, format="png", dpi=_DISPLAYED_DPI, pil_kwargs={"compress_level": 0})
    picture = Image.open(drawn).convert("RGB")
    # This method keeps a rare colour, such as that of one marker, as true as a common one.
    reduced = picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    # The ground must keep its colour exactly, or it would show against the page.
    palette = np.reshape(reduced.getpalette() or [], (-1, 3))
    palette[np.asarray(reduced)[0, 0]] = picture.getpixel((0, 0))
    reduced.putpalette(palette.ravel().tolist())
    png = BytesIO()
    reduced.save(png, format="png")
    return png.getvalue()


def files(figure: Figure, settings: FigureSettings, dpi: float = 200) -> dict[str, bytes]:
    """Return the content of each format's file. The same figure gives the same bytes.

    The figure has its size from `settings.resize`, and is scaled as a whole to the width that was
    asked for. The page takes in any text that sticks out.
    `dpi` is for a figure that is saved as it was drawn.
    """
    from matplotlib import rc_context
    from matplotlib.transforms import Bbox

    engine = figure.get_layout_engine()
    width = settings.width or figure.get_figwidth() * (settings.zoom() if engine else 1)
    if settings.width or settings.font_size:
        dpi = _PRINT_DPI
    if engine:
        engine.execute(figure)
    with rc_context(_SAVING):
        # The last digits of the layout vary by run, and would reach the files.
        figure.set_layout_engine(None)  # with "none", each file would be drawn twice
        for axes in figure.axes:
            box = Bbox(axes.get_position(original=True).get_points().round(6))
            axes.set(position=box, in_layout=axes.get_in_layout())  # a position alone turns it off
        page = figure.bbox_inches.frozen()
        whole = Bbox.union([page, figure.get_tightbbox()])
        if not np.allclose(whole.size, page.size, atol=0.001):  # some text sticks out
            page = Bbox(whole.padded(0.04).get_points().round(3))
        contents = {kind: _file(figure, kind, page, width, dpi) for kind in settings.formats}
        figure.set_layout_engine(engine)  # a chapter may draw on, and show the figure again
    return contents


def _file(figure: Figure, kind: str, page: Bbox, width: float, dpi: float) -> bytes:
    """Return the `page` of a figure in one format, scaled to `width` inches."""
    file, zoom = BytesIO(), width / page.width
    save = partial(figure.savefig, file, format=kind, bbox_inches=page, dpi=dpi * zoom)
    if kind == "png":
        # matplotlib rounds the size down, so a rounding error would cost a whole pixel.
        save(dpi=(round(width * dpi) + 0.01) / page.width, pil_kwargs={"dpi": (dpi, dpi)})
    elif kind == "svg":
        save(metadata={"Date": None})
        # The drawing stretches to the size that the outermost element states.
        size = f'width="{72 * width:g}pt" height="{72 * zoom * page.height:g}pt"'.encode()
        return re.sub(rb'width="[\d.]+pt" height="[\d.]+pt"', size, file.getvalue(), count=1)
    else:
        from unittest.mock import patch

        from fontTools.subset import Options

        # A PDF never reads these tables of a font, and trimming them takes half of its time.
        unread = [*Options().drop_tables, "GDEF", "GPOS", "GSUB", "MATH"]
        with patch.object(Options, "_drop_tables_default", unread, create=True):
            save(metadata={"CreationDate": None})
        if zoom != 1:
            from pypdf import PdfWriter

            document, file = PdfWriter(file), BytesIO()
            document.pages[0].scale_by(zoom)
            document.pages[0].compress_content_streams()
            document.write(file)
    return file.getvalue()


def _summary(name: str, series: Mapping[str, Array]) -> str:
    if not series:
        return f"<Figure {name}: a diagram>"
    lines = [f"<Figure {name}: least, mean and largest value of each series>"]
    for key, values in series.items():
        finite = values[np.isfinite(values)]
        summary = [finite.min(), finite.mean(), finite.max()] if finite.size else []
        lines.append(f"{key}: {recording.rounded(summary, digits=4)}")
    return "\n".join(lines)


def _as_csv(series: Mapping[str, Array]) -> bytes:
    """Return a column for each vector, and for each column of a matrix."""
    columns = {}
    for key, values in series.items():
        for i, column in enumerate(values.reshape(len(values), math.prod(values.shape[1:])).T):
            columns[key if values.ndim == 1 else f"{key}[{i}]"] = column.tolist()
    rows = zip_longest(*columns.values())  # shorter columns end in empty cells
    return recording.table([dict(zip(columns, row, strict=True)) for row in rows])
