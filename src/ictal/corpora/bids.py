"""The BIDS layout, and reading and writing its `_events.tsv` files.

Two dialects are read. SzCORE's has an events file for every run, with a `bckg` row if the run is
seizure-free. MNE-BIDS writes no events file for a run without events.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from types import MappingProxyType

from ictal.core.files import write_text
from ictal.core.messages import IctalError, counted
from ictal.corpora.corpus import LABELS, Corpus, CorpusSettings, Entry, Label, Labels, erratum
from ictal.corpora.listing import DERIVED, METADATA
from ictal.corpora.markers import NOT_UNDERSTOOD, SEIZURE, read_markers
from ictal.corpora.sidecars import Sidecars
from ictal.corpora.tables import Row, read_table
from ictal.corpora.vocabulary import BACKGROUND, UNKNOWN, event_type, is_seizure
from ictal.corpora.wordings import meaning_of
from ictal.signals.channel_map import Corrections
from ictal.signals.formats import is_recording
from ictal.signals.recording import Annotation

_COLUMNS = {
    "onset": ("onset",),
    "duration": ("duration",),
    "type": ("eventtype", "trialtype", "type", "label", "value"),
    "value": ("value",),
    "confidence": ("confidence",),
    "recordingDuration": ("recordingduration",),
}
_SZCORE_COLUMNS = "onset duration eventType confidence channels dateTime recordingDuration"

_NOT_RAW_FOLDERS = ("derivatives", "sourcedata", "code")
_OTHER_SIGNALS = ("_emg", "_mov", "_motion", "_meg", "_physio")
_OTHER_FOLDERS = {"anat", "func", "dwi", "fmap", "perf", "pet", "beh", "meg", "nirs", "motion",
                  "micr", "mrs", "stimuli", "phenotype"}  # fmt: skip
_EVENTS = ("events.tsv", "events.csv", "events.xlsx")
_METADATA = re.compile(
    r"(.*_)?((channels|electrodes|scans|sessions|samples)\.tsv|(physio|stim)\.tsv\.gz|"
    r"(i?eeg|ecg|emg|mov|events|channels|electrodes|scans|sessions|samples|coordsystem|physio|"
    r"stim|genetic_info)\.json)"
)
INTRACRANIAL = (
    "it is intracranial EEG, and ictal's montages and models are for the scalp, so it is not "
    "read. Add `*_ieeg.*` to ignore_files to go on without it."
)


def recognises(files: list[Path]) -> bool:
    """Whether the file names show this layout."""
    return any(
        subject_of(path) and path.stem.endswith(("_eeg", "_ecg", "_ieeg", "_events"))
        for path in files
    )


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    corpus, sidecars, listed = Corpus("bids"), Sidecars(), {root / path: path for path in files}
    signals, tables = _sort_out(files, corpus)
    runs: list[tuple[list[Path], list[Path]]] = []
    for stem, paths in signals.items():
        paths.sort(key=lambda path: path.stem.endswith("_ecg"))  # EEG first.
        inherited = (listed.get(file) for file in sidecars.of(root / paths[0], *_EVENTS))
        own = sorted(
            tables.get(stem, []), key=lambda t: (t.suffix != ".tsv", t.parent != paths[0].parent)
        )
        runs.append((paths, [*own, *filter(None, inherited)]))
    applied = {table for _, own in runs for table in own}
    for stem, own in tables.items():  # Such a table stands for the EDF that should lie beside it.
        if not applied.intersection(own) and "ieeg" not in own[0].parts:
            runs.append(([own[0].with_name(f"{stem}_eeg.edf")], own))
    shared, szcore = Counter(own[0] for _, own in runs if own), False
    corpus.account(LABELS, shared)
    for (main, *others), own in runs:
        corpus.account("outranked by a nearer events file", own[1:])
        entry = Entry(main.as_posix(), str(subject_of(main)), labelled=bool(own))
        corpus.entries.append(entry)
        try:
            if len({path.stem for path in (main, *others)}) <= len(others):
                raise IctalError(
                    f"it is the same run as {others[-1].as_posix()}. Keep one of them."
                )
            entry.companions = [path.as_posix() for path in others]
            entry.corrections = Corrections(sidecars.channels(*(root / p for p in entry.paths)))
            labels = read_events_tsv(root / own[0], settings.labels) if own else Labels([])
        except IctalError as error:
            corpus.fail(entry.path, error)
            continue
        entry.events, entry.stated_duration_s = settings.events(labels.rows), labels.duration_s
        szcore |= any(row.text == BACKGROUND for row in labels.rows)
        errata = (erratum("bids", "*", "label", row.text) for row in labels.rows)
        corpus.problems += [known.note(entry.path) for known in errata if known]
        for note in labels.notes:
            corpus.note(entry.path, "annotations", f"{own[0].name}: {note}")
        if any(is_seizure(event.type) for event in entry.events) and shared[own[0]] > 1:
            message = f"it inherits its seizures from {own[0].name}, as other runs do."
            corpus.note(entry.path, "annotations", message)
    # MNE-BIDS writes no events file for a seizure-free run, but SzCORE's dialect always has one.
    message = "it has no _events.tsv, though other seizure-free runs do. Add one with a `bckg` row."
    for entry in (entry for entry in corpus.entries if szcore and not entry.labelled):
        corpus.fail(entry.path, message)
    return corpus


def _sort_out(
    files: list[Path], corpus: Corpus
) -> tuple[dict[str, list[Path]], dict[str, list[Path]]]:
    """Return the signal files and the events files of each run, and account for BIDS's others."""
    signals, tables = defaultdict(list), defaultdict(list)
    for path in files:
        table = re.fullmatch(r"(.+)_events\.(tsv|csv|xlsx)", path.name, re.IGNORECASE)
        if set(path.parts) & set(_NOT_RAW_FOLDERS):
            corpus.account(DERIVED, [path])
        elif _METADATA.fullmatch(path.name):
            corpus.account(METADATA, [path])
        elif is_intracranial(path):
            corpus.fail(path, INTRACRANIAL, "intracranial")
        elif subject_of(path) and is_wanted(path):
            signals[bids_stem(path)].append(path)
        elif _OTHER_FOLDERS & set(path.parts) or (subject_of(path) and is_recording(path)):
            corpus.account("neither EEG nor ECG", [path])
        elif is_recording(path):
            message = "its name does not say whose it is. Name it sub-<id>_..._eeg, or move it."
            corpus.fail(path, message, "layout")
        elif table and "ieeg" in path.parts:
            corpus.account("of an intracranial run", [path])
        elif table and subject_of(path):
            tables[table[1]].append(path)
    return signals, tables


def read_events_tsv(path: Path, overrides: Mapping[str, str] = MappingProxyType({})) -> Labels:
    """Read the rows of an `_events.tsv` file, and the recording's duration if it is stated.

    Markers of seizures' starts and ends are paired. `overrides` is the user's mapping of labels.
    """
    table = read_table(path, _COLUMNS, required=[["onset"], ["duration"], ["type"]])
    notes = ["its totals row is skipped."] * any(row.is_total for row in table)
    table = [row for row in table if not row.is_total]
    untimed = [row for row in table if "onset" not in row.cells and _is_no_seizure(row, overrides)]
    notes += [f"{counted(len(untimed), 'row')} with no onset went unused."] * bool(untimed)
    markers, texts = list[Annotation](), dict[int, Label]()
    for row in (row for row in table if row not in untimed):
        # BIDS allows a marker with no duration. Validation refuses a seizure that has none.
        duration_s = row.seconds("duration") if "duration" in row.cells else 0.0
        if not (duration_s or row.cells.keys() & {"type", "value"}):
            continue
        text = row.cells.get("type") or row.cells.get("value") or row.text("type")
        label = Label(row.seconds("onset"), duration_s, text, row.fraction("confidence"))
        if "type" in row.cells:
            texts[len(markers)] = label
        markers.append(Annotation(label.onset_s, duration_s, text))
    if len(texts) == len(markers) and not any(_is_edge(one, overrides) for one in markers):
        rows = list(texts.values())
    else:
        rows, unused = _paired(path, markers, texts, overrides)
        notes += [f"{counted(unused, 'row')} with no type went unused."] * bool(unused)
    stated = [row.seconds("recordingDuration") for row in table if "recordingDuration" in row.cells]
    if len(set(stated)) > 1:
        raise table[-1].error(f"recordingDuration is both {min(stated)} and {max(stated)}.")
    if not stated and [(row.onset_s, row.text) for row in rows] == [(0, BACKGROUND)]:
        stated = [rows[0].duration_s]
    return Labels(rows, stated[0] if stated else None, notes=notes)


def _is_no_seizure(row: Row, overrides: Mapping[str, str]) -> bool:
    label = meaning_of(row.cells.get("type") or row.cells.get("value", ""), overrides).label
    code = event_type(label, overrides) if label else BACKGROUND
    return code != UNKNOWN and not is_seizure(code)


def _is_edge(marker: Annotation, overrides: Mapping[str, str]) -> bool:
    """Whether a row marks only the start or the end of a seizure."""
    meaning = meaning_of(marker.text, overrides)
    is_ictal = meaning.label is not None and is_seizure(event_type(meaning.label, overrides))
    return bool(meaning.edge and (is_ictal or meaning.bare)) and (marker.duration_s or 0) <= 2


def _paired(
    path: Path, markers: list[Annotation], typed: dict[int, Label], overrides: Mapping[str, str]
) -> tuple[list[Label], int]:
    """Pair a file's markers. Return its labels, and how many rows with no type went unused.

    `typed` has the rows that have a type, by their place. They stay as they are if they are not
    seizures, so that an unknown type is asked about.
    """
    found = read_markers(markers, overrides)
    if found.unpaired:
        raise IctalError(f"{path}: {found.unpaired[0].message}")
    outcomes, places = dict(found.outcomes), {one: at for at, one in enumerate(markers)}
    others = [row for at, row in typed.items() if outcomes[markers[at]] != SEIZURE]
    kept = {row.onset_s for row in others}
    labels = [
        one
        for one in found.labels
        if one.onset_s not in kept or is_seizure(event_type(one.text, overrides))
    ]
    unused = sum(how == NOT_UNDERSTOOD and places[one] not in typed for one, how in found.outcomes)
    return sorted([*labels, *others], key=lambda label: label.onset_s), unused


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


def is_intracranial(path: Path) -> bool:
    """Whether the file is a BIDS run of intracranial EEG."""
    return bool(subject_of(path)) and path.stem.endswith("_ieeg") and is_recording(path)
