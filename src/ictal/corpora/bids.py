"""BIDS datasets, in the SzCORE and MNE-BIDS dialects."""

import re
from collections import defaultdict
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.core.text import read_text
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, Problem
from ictal.corpora.events_tsv import bids_stem, read_events_tsv
from ictal.signals.formats import is_recording

SIMULATOR_MARK = "ictal simulator"
_NOT_RAW = ("derivatives", "sourcedata", "code")


def _subject(path: Path) -> str | None:
    match = re.match(r"sub-([^_]+)_", path.name)
    return match[1] if match and not set(path.parts) & set(_NOT_RAW) else None


def recognises(files: list[Path]) -> bool:
    return any(_subject(path) and path.stem.endswith(("_eeg", "_ecg", "_events")) for path in files)


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    description = root / "dataset_description.json"
    corpus = Corpus(
        "bids", simulated=description.is_file() and SIMULATOR_MARK in read_text(description)
    )
    signals, tables = defaultdict(list), {}
    for path in files:
        if not _subject(path):
            if is_recording(path) and not set(path.parts) & set(_NOT_RAW):
                message = "its name does not say whose it is. Name it sub-<id>_..._eeg, or move it."
                corpus.problems.append(Problem(path.as_posix(), "layout", message))
        elif is_recording(path):
            signals[bids_stem(path)].append(path)
        elif path.name.lower().endswith("_events.tsv"):
            tables[path.name[: -len("_events.tsv")]] = path
    for stem in sorted(signals.keys() | tables.keys()):
        table = tables.get(stem)
        # EEG first. A table with no signal file stands for the EDF that should lie beside it.
        paths = sorted(signals[stem], key=lambda path: path.stem.endswith("_ecg"))
        main, *others = paths or [tables[stem].with_name(f"{stem}_eeg.edf")]
        companions = [path.as_posix() for path in others]
        entry = Entry(main.as_posix(), str(_subject(main)), companions=companions)
        try:
            if table:
                rows, entry.stated_duration_s = read_events_tsv(root / table)
                entry.events = settings.events(rows)
        except IctalError as error:
            corpus.problems.append(Problem(entry.path, "annotations", str(error)))
        corpus.entries.append(entry)
    return corpus
