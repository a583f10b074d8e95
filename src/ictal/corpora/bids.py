"""The BIDS layout, and reading and writing its `_events.tsv` files.

Two dialects are read. SzCORE's has an events file for every run, with a `bckg` row if the run is
seizure-free. MNE-BIDS writes no events file for a run without events.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

from ictal.core.files import write_text
from ictal.core.messages import IctalError
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, Label, Labels, Problem, erratum
from ictal.corpora.markers import labels_from_annotations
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
_SZCORE_COLUMNS = "onset duration eventType confidence channels dateTime recordingDuration"

_NOT_RAW_FOLDERS = ("derivatives", "sourcedata", "code")
_OTHER_SIGNALS = ("_emg", "_mov", "_motion", "_meg", "_physio")


def recognises(files: list[Path]) -> bool:
    """Whether the file names show this layout."""
    return any(
        subject_of(path) and path.stem.endswith(("_eeg", "_ecg", "_events")) for path in files
    )


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    corpus = Corpus("bids")
    signals, tables = defaultdict(list), defaultdict(list)
    for path in files:
        if not subject_of(path):
            if is_recording(path) and not set(path.parts) & set(_NOT_RAW_FOLDERS):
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
        sidecars = sorted(
            tables[stem], key=lambda own: (own.suffix != ".tsv", own.parent != main.parent)
        )
        try:
            if len({path.stem for path in paths}) < len(paths):
                raise IctalError(
                    f"it is the same run as {others[-1].as_posix()}. Keep one of them."
                )
            entry.companions = [path.as_posix() for path in others]
            labels = (
                read_events_tsv(root / sidecars[0])
                if sidecars
                else _embedded_labels(root / main, settings)
            )
        except IctalError as error:
            corpus.problems.append(Problem(entry.path, "annotations", str(error)))
            continue
        entry.events, entry.stated_duration_s = settings.events(labels.rows), labels.duration_s
        unlabelled += [] if sidecars else [entry.path]
        szcore |= any(row.text == BACKGROUND for row in labels.rows)
        notes = (erratum("bids", "*", "label", row.text) for row in labels.rows)
        corpus.problems += [known.note(entry.path) for known in notes if known]
    # MNE-BIDS writes no events file for a seizure-free run, but SzCORE's dialect always has one.
    message = "it has no _events.tsv, though other seizure-free runs do. Add one with a `bckg` row."
    corpus.problems += [Problem(path, "annotations", message) for path in unlabelled if szcore]
    return corpus


def read_events_tsv(path: Path) -> Labels:
    """Read the rows of an `_events.tsv` file, and the recording's duration if it is stated."""
    table = read_table(path, _COLUMNS, required=[["onset"], ["duration"], ["type"]])
    rows = [
        Label(
            row.seconds("onset"),
            # BIDS allows a marker with no duration. Validation refuses a seizure that has none.
            row.seconds("duration") if "duration" in row.cells else 0.0,
            row.text("type"),
            row.fraction("confidence"),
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
    """Write one recording's events as an `_events.tsv` file in SzCORE's format.

    Parameters
    ----------
    events
        Each event's onset and duration in seconds, type, and confidence from 0 to 1 or None. If
        there are none, one `bckg` row covers the recording.
    duration_s, start
        The recording's duration, and its start date and time if known.
    extra
        More columns, by header, with a value for each event. `channels` fills SzCORE's own column
        of that name, and the others are appended.
    """
    clock, extra = start.isoformat(" ", "seconds") if start else "n/a", dict(extra or {})
    channels = extra.pop("channels", ())
    lines = ["\t".join([*_SZCORE_COLUMNS.split(), *extra])]
    rows = list(events) or [(0.0, duration_s, BACKGROUND, None)]
    for at, (onset, duration, code, confidence) in enumerate(rows):
        score = "n/a" if confidence is None else f"{confidence:.2f}"
        names = channels[at] if channels else "n/a"
        line = f"{onset:.2f}\t{duration:.2f}\t{code}\t{score}\t{names}\t{clock}\t{duration_s:.2f}"
        lines.append("\t".join([line, *(own[at] if own else "n/a" for own in extra.values())]))
    write_text(path, "\n".join(lines) + "\n")


def bids_stem(path: Path) -> str:
    """Return a recording's name without its extension, and without a BIDS `_eeg` or `_ecg`."""
    return path.stem.removesuffix("_eeg").removesuffix("_ecg")


def subject_of(path: Path) -> str | None:
    """Return the id in a `sub-<id>_...` file name.

    It is None for any other name, and for a file under `derivatives`, `sourcedata` or `code`.
    """
    match = re.match(r"sub-([^_]+)_", path.name)
    return match[1] if match and not set(path.parts) & set(_NOT_RAW_FOLDERS) else None


def run_of(path: Path) -> str | None:
    """Return the name prefix that the files of one BIDS run share, or None if it is not BIDS."""
    return bids_stem(path) if recognises([Path(path.name)]) else None


def is_wanted(path: Path) -> bool:
    """Whether the file is a recording, and not a BIDS run's EMG, movement or similar signal."""
    return is_recording(path) and not (
        subject_of(Path(path.name)) and path.stem.endswith(_OTHER_SIGNALS)
    )


def _embedded_labels(path: Path, settings: CorpusSettings) -> Labels:
    """Read the labels from a recording's own annotations, for a run with no events file."""
    try:
        annotations = open_recording(path).annotations()
    except IctalError:  # Ingest reports it.
        annotations = []
    return Labels(labels_from_annotations(annotations, settings.labels))
