"""Copy what matplotlib figures show into one Plotly figure with sliders."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = {"--": "dash", ":": "dot", "-.": "dashdot"}
_SLIDER_HEIGHT = 78  # pixels


def _panels(figure: Figure) -> list[Any]:
    return [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]


def frame(figure: Figure) -> dict[str, Any]:
    """Return what a figure shows: Plotly traces, and each panel's title and limits."""
    traces, named = [], set()
    for i, axes in enumerate(_panels(figure)):
        for trace in _traces(axes):
            label = trace.get("name", "_")
            listed = not label.startswith("_") and label not in named
            named.add(label)
            trace |= {"name": "" if label.startswith("_") else label, "showlegend": listed}
            traces.append(trace | {"xaxis": f"x{_suffix(i)}", "yaxis": f"y{_suffix(i)}"})
    return {
        "traces": traces,
        "titles": [axes.get_title() for axes in _panels(figure)],
        "limits": [(axes.get_xlim(), axes.get_ylim()) for axes in _panels(figure)],
    }


def _traces(axes: Any) -> Iterator[dict[str, Any]]:
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import StepPatch

    for image in axes.images:
        z, (left, right, bottom, top) = np.ma.filled(image.get_array(), np.nan), image.get_extent()
        first, last = (top, bottom) if image.origin == "upper" else (bottom, top)
        dx, dy = (right - left) / z.shape[1], (last - first) / z.shape[0]
        bar = image.colorbar
        yield {
            **{"type": "heatmap", "z": _short(z), "zmin": image.norm.vmin, "zmax": image.norm.vmax},
            **{"x0": left + dx / 2, "dx": dx, "y0": first + dy / 2, "dy": dy},
            "colorscale": [[i / 10, _colour(image.cmap(i / 10))] for i in range(11)],
            "showscale": bar is not None,
            "colorbar": {
                "thickness": 12,
                "title": {"text": bar and bar.ax.get_ylabel(), "side": "right"},
            },
            "hovertemplate": "%{z}<extra></extra>",
        }
    shapes: dict[Any, list[Any]] = defaultdict(list)
    labels: dict[Any, Any] = {}
    for shape in [*axes.collections, *axes.patches]:
        if isinstance(shape, PolyCollection):
            outlines = [path.vertices for path in shape.get_paths()]
        elif hasattr(shape, "get_closed"):
            outlines = [shape.get_xy()]
        else:
            continue
        faces, edges = np.atleast_2d(shape.get_facecolor()), np.atleast_2d(shape.get_edgecolor())
        for i, outline in enumerate(outlines):
            look = tuple(_colour(c[i % len(c)] if c.size else "none") for c in (faces, edges))
            shapes[look] += [outline, [[np.nan, np.nan]]]
            labels.setdefault(look, shape.get_label() or "_")
    for (face, edge), outlines in shapes.items():
        x, y = np.vstack(outlines).T
        line = {"color": edge, "width": 1}
        yield _curve(x, y, labels[face, edge], "lines", line) | {
            "fill": "toself",
            "fillcolor": face,
        }
    for line in axes.lines:
        x, y = line.get_xydata().T
        if line.get_transform() == axes.get_yaxis_transform("grid"):  # axhline
            x = axes.get_xlim()
        elif line.get_transform() == axes.get_xaxis_transform("grid"):
            y = axes.get_ylim()
        parts = {"lines": line.get_linestyle(), "markers": line.get_marker()}
        mode = "+".join(part for part, style in parts.items() if style not in ("None", ""))
        stroke = _stroke(line, line.get_color())
        stroke["shape"] = "hv" if line.get_drawstyle() == "steps-post" else "linear"
        yield _curve(x, y, line.get_label(), mode, stroke)
    for patch in axes.patches:
        if isinstance(patch, StepPatch):
            heights, corners, _ = patch.get_data()
            stroke = _stroke(patch, patch.get_edgecolor()) | {"shape": "hv"}
            yield _curve(
                corners, [*heights, heights[-1]], patch.get_label() or "_", "lines", stroke
            )


def _curve(x: Any, y: Any, name: Any, mode: str, line: dict[str, Any]) -> dict[str, Any]:
    return {
        "type": "scatter",
        "x": _short(x),
        "y": _short(y),
        "name": name,
        "mode": mode,
        "line": line,
    }


def _stroke(artist: Any, colour: Any) -> dict[str, Any]:
    dash = _DASHES.get(artist.get_linestyle(), "solid")
    return {
        "color": _colour(colour, artist.get_alpha()),
        "width": artist.get_linewidth(),
        "dash": dash,
    }


def chart(
    figure: Figure,
    frames: Mapping[Any, Any],
    values: Mapping[str, Sequence[Any]],
    start: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the Plotly figure. It holds the traces of all frames, and a step shows one frame's."""
    owners = [key for key, frame in frames.items() for _ in frame["traces"]]
    data = [t | {"visible": key is None} for key, frame in frames.items() for t in frame["traces"]]
    height = round(100 * figure.get_figheight())
    layout: dict[str, Any] = _axes(figure, frames, height) | {
        "height": height + 130 + _SLIDER_HEIGHT * len(values),
        "margin": {"l": 56, "r": 16, "t": 70, "b": 60 + _SLIDER_HEIGHT * len(values)},
        "legend": {"orientation": "h", "yref": "container", "y": 1, "yanchor": "top", "x": 0},
        "paper_bgcolor": "white",
        "font": {"size": 13, "color": "black"},
        "dragmode": False,  # on a phone, a drag should scroll the page
    }
    resting = [list(values[key]).index(start[key]) for key in values]
    layout["sliders"] = []
    for i, key in enumerate(values):
        steps = []
        for value in values[key]:
            shown = None if value == start[key] else (key, value)
            changes = {f"sliders[{j}].active": at for j, at in enumerate(resting) if j != i} | {
                f"annotations[{j}].text": title for j, title in enumerate(frames[shown]["titles"])
            }
            arguments = [{"visible": [owner == shown for owner in owners]}, changes]
            label = f"{value:g}" if isinstance(value, float) else str(value)
            steps.append({"label": label, "method": "update", "args": arguments})
        layout["sliders"].append(
            {
                **{"active": resting[i], "steps": steps, "y": 0, "ticklen": 3, "minorticklen": 2},
                "pad": {"t": 50 + _SLIDER_HEIGHT * i},
                "currentvalue": {"prefix": f"{key.replace('_', ' ')}: ", "offset": 4},
            }
        )
    return {"data": data, "layout": layout, "config": {"displayModeBar": False}}


def _axes(figure: Figure, frames: Mapping[Any, Any], height: int) -> dict[str, Any]:
    """Lay out the panels. Their limits cover all frames, so that only the data move."""
    layout: dict[str, Any] = {"annotations": []}
    panels = _panels(figure)
    between = (
        20 + 40 * any(p.get_xlabel() for p in panels[:-1]) + 25 * any(p.get_title() for p in panels)
    )
    for i, axes in enumerate(panels):
        spec, suffix = axes.get_subplotspec(), _suffix(i)
        left, right = _extent(spec.colspan, spec.get_gridspec().get_width_ratios(), 0.12)
        top, bottom = _extent(
            spec.rowspan, spec.get_gridspec().get_height_ratios(), between / height
        )
        for j, (axis, other, domain) in enumerate(
            [("x", "y", [left, right]), ("y", "x", [1 - bottom, 1 - top])]
        ):
            limits = np.array([frame["limits"][i][j] for frame in frames.values()])
            log = getattr(axes, f"get_{axis}scale")() == "log"
            span = [limits.min(), limits.max()][:: 1 if limits[0, 0] < limits[0, 1] else -1]
            layout[f"{axis}axis{suffix}"] = {
                **{"domain": domain, "anchor": other + suffix, "type": "log" if log else "linear"},
                "range": (np.log10(span) if log else np.array(span)).tolist(),
                "title": {"text": getattr(axes, f"get_{axis}label")(), "standoff": 6},
                "showticklabels": bool(getattr(axes, f"get_{axis}ticklabels")()),
                **{"showgrid": not axes.images, "gridcolor": "#e6e6e6", "zeroline": False},
                **{"showline": True, "ticks": "outside", "exponentformat": "power"},
            }
        layout["annotations"].append(
            {
                **{"text": axes.get_title(), "showarrow": False, "xref": "paper", "yref": "paper"},
                **{"x": (left + right) / 2, "y": 1 - top, "xanchor": "center", "yanchor": "bottom"},
            }
        )
    return layout


def _extent(cells: range, ratios: Sequence[float], gap: float) -> tuple[float, float]:
    """Return where a panel begins and ends, between 0 and 1, along one side of its grid."""
    edges = np.cumsum([0, *ratios]) / sum(ratios) * (1 - gap * (len(ratios) - 1))
    begin, end = edges[cells.start] + gap * cells.start, edges[cells.stop] + gap * (cells.stop - 1)
    return float(begin), min(1.0, float(end))


def _suffix(panel: int) -> str:
    return str(panel + 1) if panel else ""


def _colour(colour: Any, alpha: float | None = None) -> str:
    from matplotlib.colors import to_rgba

    *rgb, opacity = to_rgba(colour, alpha)
    return f"rgba({','.join(str(round(255 * part)) for part in rgb)},{opacity:.2f})"


def _short(values: Any) -> Any:
    """Return nested lists with five significant digits, which keeps the page light."""
    if np.ndim(values):
        return [_short(value) for value in values]
    return float(f"{values:.5g}") if np.isfinite(values) else None
