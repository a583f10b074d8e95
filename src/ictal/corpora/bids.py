"""BIDS datasets, in the SzCORE and MNE-BIDS dialects."""

import re
from collections import defaultdict
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, Labels, Problem
from ictal.corpora.errata import erratum
from ictal.corpora.events_tsv import bids_stem, read_events_tsv
from ictal.corpora.markers import labels_in
from ictal.corpora.vocabulary import BACKGROUND
from ictal.signals.formats import is_recording, open_recording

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
