"""BIDS datasets and their `_events.tsv` files, in the SzCORE and MNE-BIDS dialects."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

from ictal.core.files import write_text
from ictal.core.messages import IctalError
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, Label, Labels, Problem, erratum
from ictal.corpora.markers import labels_in
from ictal.corpora.tables import read_table
from ictal.corpora.vocabulary import BACKGROUND
from ictal.signals.formats import is_recording, open_recording

_COLUMNS = {
    "onset": ("onset",),
    "duration": ("duration",),
    "type": ("eventtype", "trialtype", "type", "label", "value"),
    "confidence": ("confidence",),
    "recordingDuration": ("recordingduration",),
}
_HEADER = "onset duration eventType confidence channels dateTime recordingDuration"


def read_events_tsv(path: Path) -> Labels:
    table = read_table(path, _COLUMNS, required=[["onset"], ["duration"], ["type"]])
    rows = [
        Label(
            row.seconds("onset"),
            # BIDS allows a marker with no duration. Validation refuses a seizure that has none.
            row.seconds("duration") if "duration" in row.cells else 0.0,
            row.text("type"),
            row.share("confidence"),
        )
        for row in table
        if "type" in row.cells or ("duration" in row.cells and row.seconds("duration"))
    ]
    stated = [row.seconds("recordingDuration") for row in table if "recordingDuration" in row.cells]
    if len(set(stated)) > 1:
        raise table[-1].error(f"recordingDuration is both {min(stated)} and {max(stated)}.")
    if not stated and [(row.onset_s, row.text) for row in rows] == [(0, BACKGROUND)]:
        stated = [rows[0].duration_s]
    return Labels(rows, stated[0] if stated else None)


def write_events_tsv(
    path: Path,
    events: Iterable[tuple[float, float, str, float | None]],
    duration_s: float,
    start: datetime | None,
    extra: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Write (onset, duration, type, confidence) events in SzCORE's format, then `extra` columns.

    One of those may be the format's own `channels`.
    """
    clock, extra = start.isoformat(" ", "seconds") if start else "n/a", dict(extra or {})
    channels = extra.pop("channels", ())
    lines = ["\t".join([*_HEADER.split(), *extra])]
    rows = list(events) or [(0.0, duration_s, BACKGROUND, None)]
    for at, (onset, duration, code, confidence) in enumerate(rows):
        sure = "n/a" if confidence is None else f"{confidence:.2f}"
        where = channels[at] if channels else "n/a"
        line = f"{onset:.2f}\t{duration:.2f}\t{code}\t{sure}\t{where}\t{clock}\t{duration_s:.2f}"
        lines.append("\t".join([line, *(own[at] if own else "n/a" for own in extra.values())]))
    write_text(path, "\n".join(lines) + "\n")


def bids_stem(path: Path) -> str:
    """Return a recording's name without its extension, and without a BIDS `_eeg` or `_ecg`."""
    return path.stem.removesuffix("_eeg").removesuffix("_ecg")


_NOT_RAW = ("derivatives", "sourcedata", "code")
_OTHER_SIGNALS = ("_emg", "_mov", "_motion", "_meg", "_physio")


def subject_of(path: Path) -> str | None:
    match = re.match(r"sub-([^_]+)_", path.name)
    return match[1] if match and not set(path.parts) & set(_NOT_RAW) else None


def is_wanted(path: Path) -> bool:
    """Whether it is a recording, other than a BIDS run's EMG, movement and the like."""
    return is_recording(path) and not (
        subject_of(Path(path.name)) and path.stem.endswith(_OTHER_SIGNALS)
    )


def run_of(path: Path) -> str | None:
    """Return what a BIDS recording's name has in common with the other files of its run."""
    return bids_stem(path) if recognises([Path(path.name)]) else None


def recognises(files: list[Path]) -> bool:
    return any(
        subject_of(path) and path.stem.endswith(("_eeg", "_ecg", "_events")) for path in files
    )


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    corpus = Corpus("bids")
    signals, tables = defaultdict(list), defaultdict(list)
    for path in files:
        if not subject_of(path):
            if is_recording(path) and not set(path.parts) & set(_NOT_RAW):
                message = "its name does not say whose it is. Name it sub-<id>_..._eeg, or move it."
                corpus.problems.append(Problem(path.as_posix(), "layout", message))
        elif is_wanted(path):
            signals[bids_stem(path)].append(path)
        elif table := re.fullmatch(r"(.+)_events\.(tsv|csv|xlsx)", path.name, re.IGNORECASE):
            tables[table[1]].append(path)
    unlabelled, szcore = [], False
    for stem in sorted(signals.keys() | tables.keys()):
        # EEG first. A table with no signal file stands for the EDF that should lie beside it.
        paths = sorted(signals[stem], key=lambda path: path.stem.endswith("_ecg"))
        main, *others = paths or [tables[stem][0].with_name(f"{stem}_eeg.edf")]
        corpus.entries.append(entry := Entry(main.as_posix(), str(subject_of(main))))
        beside = sorted(
            tables[stem], key=lambda own: (own.suffix != ".tsv", own.parent != main.parent)
        )
        try:
            if len({path.stem for path in paths}) < len(paths):
                raise IctalError(
                    f"it is the same run as {others[-1].as_posix()}. Keep one of them."
                )
            entry.companions = [path.as_posix() for path in others]
            labels = read_events_tsv(root / beside[0]) if beside else _inside(root / main, settings)
        except IctalError as error:
            corpus.problems.append(Problem(entry.path, "annotations", str(error)))
            continue
        entry.events, entry.stated_duration_s = settings.events(labels.rows), labels.duration_s
        unlabelled += [] if beside else [entry.path]
        szcore |= any(row.text == BACKGROUND for row in labels.rows)
        notes = (erratum("bids", "*", "label", row.text) for row in labels.rows)
        corpus.problems += [known.note(entry.path) for known in notes if known]
    # MNE-BIDS writes no events file for a seizure-free run, but SzCORE's dialect always has one.
    message = "it has no _events.tsv, though other seizure-free runs do. Add one with a `bckg` row."
    corpus.problems += [Problem(path, "annotations", message) for path in unlabelled if szcore]
    return corpus


def _inside(path: Path, settings: CorpusSettings) -> Labels:
    """With no events file, a seizure that the recording itself marks must not be lost."""
    try:
        annotations = open_recording(path).annotations()
    except IctalError:  # Ingest reports it.
        annotations = []
    return Labels(labels_in(annotations, settings.labels))
