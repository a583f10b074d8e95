"""TUSZ's annotation files: `.tse` and `.tse_bi` in v1.5, `.csv` and `.csv_bi` in v2."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.core.text import read_text
from ictal.corpora.corpus import Label, Labels
from ictal.corpora.tables import Row, read_table
from ictal.corpora.vocabulary import is_seizure, known_type
from ictal.signals.spans import merge

SUFFIXES = (".tse", ".tse_bi", ".csv_bi", ".csv")
"""In order of preference. `.tse` has types, and `.csv_bi` has the times that TUSZ counts by."""

_COLUMNS = {
    "start_time": ("starttime",),
    "stop_time": ("stoptime",),
    "label": ("label",),
    "channel": ("channel",),
    "confidence": ("confidence",),
}


def is_tusz_table(path: Path) -> bool:
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in SUFFIXES
    return bool(re.search(r"(?im)^\W*channel\W+start_time\W+stop_time", read_text(path)[:4096]))


def read_tusz_labels(paths: Collection[Path]) -> Labels:
    """Read one recording's labels from the best of its files."""
    by_suffix = {path.suffix.lower(): path for path in paths}
    best = next(suffix for suffix in SUFFIXES if suffix in by_suffix)
    if best.startswith(".tse"):
        return _read_tse(by_suffix[best])
    labels = _read_csv(by_suffix[best])
    if best == ".csv_bi" and ".csv" in by_suffix:
        typed = [row for row in _read_csv(by_suffix[".csv"]).rows if _is_ictal(row)]
        rows = [
            row._replace(text=_commonest(row, typed)) if _is_ictal(row) else row
            for row in labels.rows
        ]
        return labels._replace(rows=rows)
    return labels


def _read_tse(path: Path) -> Labels:
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        cells = line.split()
        if cells and not cells[0].lower().startswith(("#", "version")):
            named = dict(
                zip(("start_time", "stop_time", "label", "confidence"), cells, strict=False)
            )
            rows.append(_label(Row(f"{path}, line {number}", named, None)))
    if not rows:
        raise IctalError(f"{path} has no rows. A seizure-free recording needs one `bckg` row.")
    spans = merge([(row.onset_s, row.stop_s) for row in rows], gap_s=1e-3)
    tiles = len(spans) == 1 and spans[0, 0] == 0  # Only then do the rows give the length.
    return Labels(rows, float(spans[0, 1]) if tiles else None)


def _read_csv(path: Path) -> Labels:
    table = read_table(path, _COLUMNS, required=[["start_time"], ["stop_time"], ["label"]])
    stated = re.search(r"(?im)^\W*#\s*duration\s*=\s*(\d{1,9}(?:\.\d+)?)", read_text(path))
    rows = [_label(row) for row in table]
    if any(row.cells.get("channel", "TERM").upper() != "TERM" for row in table):
        # Each channel has its own row for an event. Those that overlap are one seizure.
        ictal = [row for row in rows if _is_ictal(row) and row.duration_s > 0]
        spans = merge([(row.onset_s, row.stop_s) for row in ictal]).tolist()
        whole = [Label(start, stop - start, "") for start, stop in spans]
        merged = set(ictal)
        rows = [row for row in rows if row not in merged]
        rows += [row._replace(text=_commonest(row, ictal)) for row in whole]
    return Labels(rows, float(stated[1]) if stated else None)


def _label(row: Row) -> Label:
    start_s, stop_s = row.seconds("start_time"), row.seconds("stop_time")
    return Label(start_s, stop_s - start_s, row.text("label"), row.share("confidence"))


def _is_ictal(row: Label) -> bool:
    return is_seizure(known_type(row.text) or "")


def _commonest(seizure: Label, typed: list[Label]) -> str:
    """The label that covers the most of a seizure, over all channels."""
    cover: Counter[str] = Counter()
    for row in typed:
        shared_s = min(row.stop_s, seizure.stop_s) - max(row.onset_s, seizure.onset_s)
        cover[row.text] += max(round(shared_s * 1e4), 0)
    return max(sorted(+cover), key=cover.__getitem__, default=seizure.text)
