"""The summary table and the comparison figure of a sweep."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

from ...companion.tables import table
from . import runs

Record = dict[str, Any]
_MOST_PANELS, _MOST_LABELS = 6, 12


def write(folder: Path, records: Mapping[str, Record], swept: list[str]) -> None:
    """Write those of the summary's files that are missing; the user may have edited the others."""
    files = {"summary.csv": _table(records, swept)} | _figure(list(records.values()), swept)
    for name, content in files.items():
        path = folder / name
        stale = path.exists() and any(
            (folder / point).stat().st_mtime > path.stat().st_mtime for point in records
        )
        if stale and path.read_bytes() != content:
            print(f"{path} is older than some points and was kept; delete it to have it made anew")
        elif not path.exists():
            path.write_bytes(content)


def label(record: Record, names: list[str]) -> str:
    return ", ".join(f"{name}={record['parameters'][name]}" for name in names)


def reason(record: Record) -> str:
    """Return why a run failed, or nothing."""
    failed = [f"FAILS: {c['claim']}" for c in record["claims"] if c["verdict"] == "fails"]
    return "; ".join([*failed, *([record["error"]] if "error" in record else [])])


def _numbers(record: Record) -> dict[str, Any]:
    """Return the chapter's measures or, if it names none, the numbers in its claims."""
    claimed = {c["claim"]: c["value"] for c in record["claims"] if type(c.get("value")) is float}
    return dict(record["measures"] or ({} if "error" in record else claimed))


def _table(records: Mapping[str, Record], swept: list[str]) -> bytes:
    rows = []
    for point, record in records.items():
        tally = Counter(claim["verdict"] for claim in record["claims"])
        rows.append(
            {"point": point}
            | {name: record["parameters"][name] for name in swept}
            | {"status": "passed" if runs.succeeded(record) else "failed", "reason": reason(record)}
            | {"held": tally["holds"], "failed": tally["fails"], "skipped": tally["skipped"]}
            | {name: v for name, v in _numbers(record).items() if not isinstance(v, list)}
        )
    return table(rows)


def _figure(records: list[Record], swept: list[str]) -> dict[str, bytes]:
    """Draw each series for all points together, and each number against the first parameter."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    from ... import plots

    found = defaultdict(list)
    for record in records:
        for name, value in _numbers(record).items():
            found[name].append((record, value))
    panels = list(found.items())[:_MOST_PANELS] or [("claims that held", [])]
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        plots.use_style()
        figure = Figure(figsize=(8.5, 2.3 * len(panels)))
        listed = set()
        for axes, (name, points) in zip(
            figure.subplots(len(panels), squeeze=False).flat, panels, strict=True
        ):
            points = points or [
                (r, sum(c["verdict"] == "holds" for c in r["claims"])) for r in records
            ]
            series = isinstance(points[0][1], list)
            lines: list[Any]
            if series:
                lines = [(label(r, swept), range(len(v)), v) for r, v in points]
            else:
                groups = defaultdict(list)
                for record, value in points:
                    x = record["parameters"][swept[0]]
                    groups[label(record, swept[1:])].append(
                        (x if type(x) in (int, float) else str(x), value)
                    )
                lines = [(key, *zip(*sorted(pairs), strict=True)) for key, pairs in groups.items()]
            for i, (key, x, y) in enumerate(lines):
                style = ["-", "--", ":"][i % 3]
                axes.plot(x, y, linestyle=style, marker="" if series else "osd^"[i % 4], label=key)
            axes.set(title=name, xlabel="time step" if series else swept[0])
            if 1 < len(lines) <= _MOST_LABELS and series not in listed:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
                listed.add(series)
        files = {}
        for kind, stamp in [("png", None), ("pdf", {"CreationDate": None})]:
            figure.savefig(buffer := BytesIO(), format=kind, dpi=150, metadata=stamp)
            files[f"comparison.{kind}"] = buffer.getvalue()
    return files
