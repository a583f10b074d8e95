"""The entry points for reading labels, whatever their layout.

`read_corpus` detects a folder's layout and calls its reader. `read_single` does the same for one
recording. `find_annotations` finds annotation files without their signals, for scoring.
"""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ictal.core.files import read_text
from ictal.core.messages import IctalError, some
from ictal.corpora import bids, chbmit, plain, seizeit1, siena, tusz
from ictal.corpora.bids import bids_stem, read_events_tsv, subject_of
from ictal.corpora.corpus import (
    SIMULATOR_MARK,
    Corpus,
    CorpusSettings,
    Entry,
    Event,
    Label,
    Labels,
    Problem,
    list_files,
    same_person,
)
from ictal.corpora.tusz import is_tusz_table, patient_of, read_tusz_labels
from ictal.corpora.vocabulary import is_seizure, known_type
from ictal.signals.formats import SUFFIXES, is_recording

# Each is a module with `recognises(files)` and `read(root, files, settings)`.
LAYOUTS = {
    "bids": bids,
    "tusz": tusz,
    "chbmit": chbmit,
    "siena": siena,
    "seizeit1": seizeit1,
    "plain": plain,
}
_TABLE_SEARCH_DEPTH = 5  # How many folders above a single recording may hold its seizure table.
_MAX_OVERRUN_S = 1  # How far an annotated seizure may run past the recording's end.


def read_corpus(root: Path, settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events of a corpus. No samples are read."""
    if not root.is_dir():
        raise IctalError(f"{root} is not a folder. Give the folder that holds the corpus.")
    corpus = _read_files(root, list_files(root), settings)
    if not any(is_seizure(event.type) for entry in corpus.entries for event in entry.events):
        message = "no seizure is labelled, so it can only show false alarms."
        corpus.problems.append(Problem("", "no seizures", message, "note"))
    return corpus


def read_single(path: Path, settings: CorpusSettings) -> tuple[Path, Corpus]:
    """Read one recording's patient and events from the label files around it.

    Returns the root folder, and a corpus with that one entry, whose paths are relative to the root.
    """
    root, run = path.parent, bids.run_of(path)
    if run:
        root = root.parent if root.name in ("eeg", "ecg") else root
        files = [file for file in list_files(root) if file.name.startswith(f"{run}_")]
    else:
        above = list(path.parents)[:_TABLE_SEARCH_DEPTH]
        tables = (
            f for folder in above for f in sorted(folder.glob("[sS]*")) if plain.is_seizure_table(f)
        )
        table = next(tables, None)
        root = table.parent if table else root
        files = list_files(root, deep=table is not None)
        files = [f for f in files if table or not is_recording(f) or f.name == path.name]
    name = path.relative_to(root).as_posix()
    corpus = _read_files(root, files, settings) if Path(name) in files else Corpus("plain")
    corpus.entries = [e for e in corpus.entries if name in e.paths] or [Entry(name, path.stem)]
    own = corpus.entries[0].path
    corpus.problems = [p for p in corpus.problems if p.path == own and p.check != "patient"]
    return root, corpus


def _read_files(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    corpus = LAYOUTS[_detect_layout(root, files, settings)].read(root, files, settings)
    if not corpus.entries:
        raise IctalError(f"{root} holds no recordings in the layout {corpus.layout!r}.")
    corpus.entries.sort(key=lambda entry: entry.path)
    corpus.problems = [p._replace(path="") if p.path == "." else p for p in corpus.problems]
    descriptions = (
        folder / "dataset_description.json" for folder in (root, *root.resolve().parents)
    )
    corpus.simulated = any(f.is_file() and SIMULATOR_MARK in read_text(f) for f in descriptions)
    merged = set()
    for entry in corpus.entries:
        if known := same_person(entry.patient):
            entry.patient = known.used
            merged.add(known)
    corpus.problems += [known.note("") for known in merged]
    return corpus


def _detect_layout(root: Path, files: list[Path], settings: CorpusSettings) -> str:
    if settings.layout != "auto":
        return settings.layout
    found = [name for name, layout in LAYOUTS.items() if layout.recognises(files)]
    if not found:
        raise IctalError(
            f"{root} holds no recordings among its {len(files)} files. ictal reads "
            f"{', '.join(SUFFIXES)} files, in a public corpus's layout or one subfolder a patient."
        )
    if "plain" in found and any(plain.is_seizure_table(f) and len(f.parts) == 1 for f in files):
        return "plain"  # The user's own table takes priority over any other layout.
    if len(named := [name for name in found if name != "plain"]) > 1:
        raise IctalError(
            f"{root} has files of the layouts {' and '.join(named)}. Give each corpus's own "
            "folder, or set corpora.<name>.layout in params.yaml."
        )
    return found[0]


class Annotated(NamedTuple):
    """The annotation files of one recording, and its patient. TUSZ has two files for each."""

    files: list[Path]
    patient: str

    def read(self) -> Labels:
        """Read the rows of the annotation files, background included."""
        first = self.files[0]
        return read_tusz_labels(self.files) if is_tusz_table(first) else read_events_tsv(first)

    def seizures(self, labels: Labels, duration_s: float) -> list[Label]:
        """Return the seizures among `labels`, in order of onset.

        An unknown label is an error. So is a seizure that has no duration, or lies outside a
        recording of `duration_s` seconds.
        """
        file, seizures = self.files[0], []
        for row in labels.rows:
            if (code := known_type(row.text)) is None:
                raise IctalError(
                    f"{file}: the label {row.text!r} is unknown. Use a SzCORE or TUSZ type."
                )
            if not is_seizure(code):
                continue
            starts_inside = 0 <= row.onset_s < min(row.stop_s, duration_s)
            if not starts_inside or row.stop_s > duration_s + _MAX_OVERRUN_S:
                raise IctalError(
                    f"{file}: the event from {row.onset_s:g} s to {row.stop_s:g} s has no length, "
                    f"or is not within the recording's {duration_s:g} s. Correct its times."
                )
            seizures.append(row)
        return sorted(seizures, key=lambda row: row.onset_s)


def find_annotations(path: Path) -> dict[str, Annotated]:
    """Find the SzCORE and TUSZ annotation files at or under `path`, by recording name."""
    if not path.exists():
        raise IctalError(f"{path} does not exist. Give an annotation file, or a folder of them.")
    if path.is_file():
        return {_recording_name(path): Annotated([path], _patient_id(Path(path.name)))}
    files = [
        f
        for f in list_files(path)
        if "derivatives" not in f.parts and _is_annotation_file(path / f)
    ]
    if not files:
        raise IctalError(f"{path} holds no SzCORE `_events.tsv` files and no TUSZ annotations.")
    base = Path(os.path.commonpath([file.parent for file in files]))
    groups: dict[str, dict[Path, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        groups[_recording_name(file)][file.parent.relative_to(base)].append(path / file)
    found = {}
    for name, copies in groups.items():
        if patient_of(Path(f"{name}.edf")):  # TUSZ files some sessions under two montages.
            copies = dict([min(copies.items())])
        for folder, own in copies.items():
            if len(own) > 1 and not all(map(is_tusz_table, own)):
                raise IctalError(f"{some(own, separator=' and ')} label one recording. Keep one.")
            # A name that several folders use is matched together with its folder.
            key = name if len(copies) == 1 else (folder / name).as_posix()
            found[key] = Annotated(own, _patient_id(folder / own[0].name))
    return found


def as_events(rows: list[Label]) -> list[Event]:
    """Convert the rows from `Annotated.seizures` to events with SzCORE types."""
    return [
        Event(row.onset_s, row.duration_s, known_type(row.text) or "", row.text) for row in rows
    ]


def _is_annotation_file(file: Path) -> bool:
    if file.suffix.lower() != ".tsv":
        return is_tusz_table(file)
    return file.stem.lower().endswith("_events") or "eventtype" in read_text(file)[:4096].lower()


def _recording_name(file: Path) -> str:
    return bids_stem(file.with_name(file.stem.removesuffix("_events") + file.suffix))


def _patient_id(file: Path) -> str:
    """Take the patient from a BIDS or TUSZ name, else the subfolder, else the file's name."""
    folder = file.parts[0] if len(file.parts) > 1 else _recording_name(file)
    patient = subject_of(Path(file.name)) or patient_of(file) or folder
    known = same_person(patient)
    return known.used if known else patient
