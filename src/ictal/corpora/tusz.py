"""The TUSZ layout, v1.5 and v2, and its annotation files. The clinical reports are never read."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import groupby, pairwise
from pathlib import Path

from ictal.core.files import read_text
from ictal.core.messages import IctalError
from ictal.corpora.corpus import (
    LABELS,
    Corpus,
    CorpusPart,
    CorpusSettings,
    Entry,
    Label,
    Labels,
    Problem,
)
from ictal.corpora.listing import DOCUMENT
from ictal.corpora.tables import Row, read_table
from ictal.corpora.vocabulary import is_seizure, known_type
from ictal.signals.formats import is_recording
from ictal.signals.timeline import merge

_LABEL_SUFFIXES = (".tse", ".tse_bi", ".csv_bi", ".csv")
"""In order of preference. `.tse` has seizure types, and `.csv_bi` the times of TUSZ's own counts.
"""

_COLUMNS = {
    "start_time": ("starttime",),
    "stop_time": ("stoptime",),
    "label": ("label",),
    "channel": ("channel",),
    "confidence": ("confidence",),
}

_STEM = re.compile(r"([a-z\d]+)_s\d+_t\d+", re.IGNORECASE)
_REPORT = re.compile(r"[a-z\d]+_s\d+(_t\d+)?\.txt", re.IGNORECASE)
_PART_FOLDERS = {"train": "train", "dev": "dev", "dev_test": "dev", "eval": "eval"}
_PART_ORDER = (None, "train", "dev", "eval")


def recognises(files: list[Path]) -> bool:
    """Whether the file names show this layout."""
    return any(patient_of(path) and path.suffix.lower() in _LABEL_SUFFIXES for path in files)


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    corpus, copies = Corpus("tusz"), defaultdict(list)
    for path in files:
        if patient_of(path) and (is_recording(path) or path.suffix.lower() in _LABEL_SUFFIXES):
            copies[path.stem].append(path)
            corpus.account(LABELS, [path] * (not is_recording(path)))
        elif path.suffix.lower() in (".lbl", ".lbl_bi"):
            corpus.account("same labels in another form", [path])
        elif _REPORT.fullmatch(path.name) or {"DOCS", "_DOCS"} & set(path.parts):
            corpus.account(DOCUMENT, [path])
        elif is_recording(path):
            message = "its name is not like <patient>_s001_t000. Rename it, or move it away."
            corpus.problems.append(Problem(path.as_posix(), "layout", message))
    folders: dict[str, set[str | None]] = defaultdict(set)
    for paths in copies.values():
        labelled = {path.parent for path in paths if not is_recording(path)}
        signals = sorted(filter(is_recording, paths), key=lambda path: path.parent not in labelled)
        main, *others = signals or [paths[0].with_suffix(".edf")]
        corpus.entries.append(entry := Entry(main.as_posix(), str(patient_of(main))))
        folders[entry.patient] |= set(map(_part_folder, paths))
        for other in others:
            message = f"it is filed a second time, so only {entry.path} is used."
            corpus.problems.append(Problem(other.as_posix(), "duplicate", message, "note"))
        tables = [root / p for p in paths if p.parent == main.parent and not is_recording(p)]
        try:
            if not tables:
                raise IctalError(
                    f"it has no {', '.join(_LABEL_SUFFIXES)} file, so its seizures are unknown."
                )
            labels = read_tusz_labels(tables)
            entry.events, entry.stated_duration_s = settings.events(labels.rows), labels.duration_s
            entry.spans = settings.events(labels.spans)
        except IctalError as error:
            corpus.problems.append(Problem(entry.path, "annotations", str(error)))
    _assign_parts(corpus, folders)
    return corpus


def patient_of(path: Path) -> str | None:
    """Return the patient in a name such as `aaaaaaac_s001_t000`, or None for any other name.

    Folders do not identify patients, because v1.5 has a folder for the same patient under each
    montage.
    """
    match = _STEM.fullmatch(path.stem)
    return match[1] if match else None


def is_tusz_table(path: Path) -> bool:
    """Whether the file is one of TUSZ's annotation files. A `.csv` is known by its header."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in _LABEL_SUFFIXES
    return bool(re.search(r"(?im)^\W*channel\W+start_time\W+stop_time", read_text(path)[:4096]))


def read_tusz_labels(paths: Collection[Path]) -> Labels:
    """Read one recording's labels from its annotation files.

    A `.tse` or `.tse_bi` is used alone. Otherwise the times come from the `.csv_bi` and the seizure
    types from the `.csv`. If there is only a `.csv`, its per-channel rows are merged into seizures.
    A seizure has the type that covers most of it. If its type changes, it also has `spans`.
    """
    by_suffix = {path.suffix.lower(): path for path in paths}
    best = next(suffix for suffix in _LABEL_SUFFIXES if suffix in by_suffix)
    if best.startswith(".tse"):
        return _read_tse(by_suffix[best])
    labels, typed = _read_csv(by_suffix[best])
    if best == ".csv_bi" and ".csv" in by_suffix:
        typed = _read_csv(by_suffix[".csv"])[1]
        rows = [
            row._replace(text=_dominant_label(row, typed)) if _is_ictal(row) else row
            for row in labels.rows
        ]
        labels = labels._replace(rows=rows)
    spans = [_typed_spans(row, typed) for row in labels.rows if _is_ictal(row)]
    return labels._replace(spans=[span for own in spans if len(own) > 1 for span in own])


def _part_folder(path: Path) -> str | None:
    return next(
        (_PART_FOLDERS[name] for name in map(str.lower, path.parts) if name in _PART_FOLDERS), None
    )


def _assign_parts(corpus: Corpus, folders: dict[str, set[str | None]]) -> None:
    """Set each entry's part from the `train`, `dev` and `eval` folders.

    If at least two are present, the last of them is the test part. A patient who is in several is
    kept in the last of those, with a note.
    """
    last_folder = {patient: max(found, key=_PART_ORDER.index) for patient, found in folders.items()}
    present = sorted(set(last_folder.values()) - {None}, key=_PART_ORDER.index)
    parts: dict[str | None, CorpusPart] = {"train": "train", "dev": "dev", "eval": "dev"}
    if len(present) > 1:
        parts[present[-1]] = "test"
    for entry in corpus.entries:
        entry.part = parts.get(last_folder[entry.patient])
    for patient, found in sorted(folders.items()):
        if len(named := sorted(filter(None, found), key=_PART_ORDER.index)) > 1:
            message = (
                f"the patient {patient} is in {' and '.join(named)}. All of their recordings are "
                f"kept in {last_folder[patient]}."
            )
            corpus.problems.append(Problem("", "two parts", message, "note"))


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
    contiguous = len(spans) == 1 and spans[0, 0] == 0  # Only then do the rows give the length.
    return Labels(rows, float(spans[0, 1]) if contiguous else None)


def _read_csv(path: Path) -> tuple[Labels, list[Label]]:
    """Return the labels, and the rows of seizures as they stand in the file."""
    table = read_table(path, _COLUMNS, required=[["start_time"], ["stop_time"], ["label"]])
    stated = re.search(r"(?im)^\W*#\s*duration\s*=\s*(\d{1,9}(?:\.\d+)?)", read_text(path))
    rows = [_label(row) for row in table if not row.is_total]
    ictal = [row for row in rows if _is_ictal(row) and row.duration_s > 0]
    if any(row.cells.get("channel", "TERM").upper() != "TERM" for row in table if not row.is_total):
        # Each channel has its own row for an event. Those that overlap are one seizure.
        spans = merge([(row.onset_s, row.stop_s) for row in ictal]).tolist()
        whole = [Label(start, stop - start, "") for start, stop in spans]
        merged = set(ictal)
        rows = [row for row in rows if row not in merged]
        rows += [row._replace(text=_dominant_label(row, ictal)) for row in whole]
    return Labels(rows, float(stated[1]) if stated else None), ictal


def _label(row: Row) -> Label:
    start_s, stop_s = row.seconds("start_time"), row.seconds("stop_time")
    return Label(start_s, stop_s - start_s, row.text("label"), row.fraction("confidence"))


def _is_ictal(row: Label) -> bool:
    return is_seizure(known_type(row.text) or "")


def _typed_spans(seizure: Label, typed: list[Label]) -> list[Label]:
    """Cut a seizure where the label of most channels changes, for a second or more."""
    own = [row for row in typed if row.onset_s < seizure.stop_s and row.stop_s > seizure.onset_s]
    times = {time_s for row in own for time_s in (row.onset_s, row.stop_s)}
    edges = [seizure.onset_s, *sorted(t for t in times if seizure.onset_s < t < seizure.stop_s)]
    pieces = (Label(a, b - a, "") for a, b in pairwise([*edges, seizure.stop_s]))
    starts: dict[float, str] = {}
    for text, run in groupby(pieces, lambda piece: _dominant_label(piece, own)):
        first, *_, last = [*run] * 2
        if text and last.stop_s - first.onset_s >= 1 and text not in list(starts.values())[-1:]:
            starts[first.onset_s if starts else seizure.onset_s] = text
    return [Label(a, b - a, starts[a]) for a, b in pairwise([*starts, seizure.stop_s])]


def _dominant_label(seizure: Label, typed: list[Label]) -> str:
    """Return the label that covers the most time within a seizure, summed over channels."""
    cover: Counter[str] = Counter()
    for row in typed:
        shared_s = min(row.stop_s, seizure.stop_s) - max(row.onset_s, seizure.onset_s)
        cover[row.text] += max(round(shared_s * 1e4), 0)
    return max(sorted(+cover), key=cover.__getitem__, default=seizure.text)
